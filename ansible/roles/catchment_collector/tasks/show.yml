---
- name: Look for the first password
  ansible.builtin.stat:
    path: /etc/catchment/collector-credentials/password
    get_checksum: false
  register: catchment_collector_password

- name: Show the address of the web UI
  ansible.builtin.debug:
    msg: Open {{ url }}{{ ' ' ~ sign_in if catchment_collector_password.stat.exists else '' }}
  vars:
    address: "{{ catchment_address | default(ansible_host) | default(inventory_hostname) }}"
    url: https://{{ '[%s]' % address if ':' in address else address }}:{{ catchment_collector_port }}/
    sign_in: >-
      and sign in as {{ catchment_collector_administrator }}. The first password is in
      {{ catchment_collector_password.stat.path }} on {{ inventory_hostname }}.
