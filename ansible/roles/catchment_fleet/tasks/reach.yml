---
- name: Log in
  ansible.builtin.ping:
  register: catchment_fleet_login
  ignore_unreachable: true
  # Or Ansible ends the run without a word, although it was told to ignore the host.
  any_errors_fatal: false

- name: Insist on every host, before anything is changed
  ansible.builtin.assert:
    that: catchment_fleet_login is reachable
    fail_msg: >-
      {{ inventory_hostname }} cannot be reached, so nothing was changed. Leave it out with
      --limit '!{{ inventory_hostname }}', or delete it from the inventory and run site.yml.
    quiet: true

- name: Note which hosts are part of the run
  ansible.builtin.set_fact:
    catchment_fleet_run: "{{ ansible_play_hosts_all }}"
