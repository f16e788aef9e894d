---
- name: Register the locations
  when: not ansible_check_mode
  block:
    - name: Fetch the token and pins of each service
      ansible.builtin.script: "{{ role_path | quote }}/../catchment/files/credentials {{ item.kind }} show"
      delegate_to: "{{ item.host }}"
      loop: "{{ catchment_fleet_services }}"
      register: catchment_fleet_credentials
      changed_when: false
      failed_when: false
      ignore_unreachable: true
      no_log: true

    - name: Insist on an answer from each
      ansible.builtin.assert:
        that: silent | length == 0
        fail_msg: >-
          Cannot read the credentials on {{ silent | unique | join(', ') }}. Run site.yml there too, or take
          that host out of the inventory.
        quiet: true
      vars:
        silent: >-
          {{ catchment_fleet_credentials.results | selectattr('rc', 'undefined') | map(attribute='item.host') | list
             + catchment_fleet_credentials.results | selectattr('rc', 'defined') | selectattr('rc', 'ne', 0)
             | map(attribute='item.host') | list }}

    - name: Tell each collector
      ansible.builtin.include_tasks: apply.yml
      loop: "{{ groups.catchment_collectors }}"
      loop_control:
        loop_var: catchment_fleet_collector
