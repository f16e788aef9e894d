---
- name: Show the address of the web UI
  ansible.builtin.debug:
    msg: >-
      Open https://{{ '[%s]' % address if ':' in address else address }}:{{ catchment_collector_port }}/ and sign in as
      {{ catchment_collector_administrator }}. The first password is in /etc/catchment/collector-credentials/password
      on {{ inventory_hostname }}.
  vars:
    address: "{{ catchment_address | default(ansible_host) }}"
