---
- name: Deregister the hosts
  when: not ansible_check_mode
  block:
    - name: Take them out of the fleet of each collector
      catchment_forget:
        services: "{{ catchment_fleet_services }}"
        hosts: "{{ ansible_play_hosts_all }}"
      delegate_to: "{{ item }}"
      loop: "{{ groups.catchment_collectors }}"
      register: catchment_fleet_told
      ignore_unreachable: true
      any_errors_fatal: false

    - name: Insist on the collectors
      ansible.builtin.import_tasks: insist.yml
