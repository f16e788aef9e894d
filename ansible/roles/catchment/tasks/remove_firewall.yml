---
- name: Unload the firewall of {{ catchment_name }}
  ansible.builtin.systemd_service:
    name: "{{ catchment_name }}-firewall"
    state: stopped
    enabled: false

- name: Delete the firewall of {{ catchment_name }}
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop:
    - /etc/catchment/{{ catchment_service }}.nft
    - /etc/systemd/system/{{ catchment_name }}-firewall.service
