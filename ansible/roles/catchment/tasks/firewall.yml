---
- name: Install nftables
  ansible.builtin.apt:
    name: nftables
    install_recommends: false
  when: not catchment_found.has_firewall

- name: Find the addresses of its readers, which --limit may have left out
  ansible.builtin.include_role:
    name: catchment_fleet
    tasks_from: address
  vars:
    catchment_fleet_sought: "{{ catchment_readers }}"
  when: ansible_limit is defined

- name: Write the firewall of {{ catchment_name }}
  ansible.builtin.template:
    src: firewall.nft.j2
    dest: /etc/catchment/{{ catchment_service }}.nft
    mode: "0644"
    validate: nft --check --file %s
  register: catchment_rules

- name: Write the unit that loads it
  ansible.builtin.template:
    src: firewall.service.j2
    dest: /etc/systemd/system/{{ catchment_name }}-firewall.service
    mode: "0644"
  register: catchment_loader

# Always, since an earlier run may have ended between writing and loading. The table is replaced in one step.
- name: Load the firewall of {{ catchment_name }}
  ansible.builtin.systemd_service:
    name: "{{ catchment_name }}-firewall"
    state: reloaded
    enabled: true
    daemon_reload: "{{ catchment_loader is changed }}"
  changed_when: catchment_rules is changed or catchment_loader is changed
  when: catchment_found.has_firewall or not ansible_check_mode
