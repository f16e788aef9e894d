---
# Gives a catchment_address to those of catchment_fleet_sought that the inventory has only by name.
- name: Ask for the address of a host that has no catchment_address
  catchment_address:
    host: "{{ item }}"
    anycasts: "{{ catchment_anycasts }}"
  delegate_to: "{{ item }}"
  loop: "{{ catchment_fleet_sought }}"
  when: >-
    hostvars[item].catchment_address | default(hostvars[item].ansible_host) | default(item)
    is not match(catchment_fleet_ip_pattern)
  register: catchment_fleet_addresses
  vars:
    # The keyword `become` would give way to the inventory.
    ansible_become: false

- name: Note the address
  ansible.builtin.set_fact:
    catchment_address: "{{ item.address }}"  # noqa: var-naming[no-role-prefix]
  delegate_to: "{{ item.item }}"
  delegate_facts: true
  loop: "{{ catchment_fleet_addresses.results | selectattr('address', 'defined') }}"
  loop_control:
    label: "{{ item.item }} is {{ item.address }}"
