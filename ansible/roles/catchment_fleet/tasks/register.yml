---
- name: Register the locations
  when: not ansible_check_mode
  vars:
    catchment_fleet_in_run: "{{ catchment_fleet_services | selectattr('host', 'in', catchment_fleet_run) }}"
    catchment_fleet_silent: "{{ catchment_fleet_answers.results | selectattr('access', 'undefined') }}"
  block:
    # The next task shows what `no_log` hides of a failure.
    - name: Fetch the address, token and pins of each service
      catchment_access:
        service: "{{ item.kind }}"
        host: "{{ item.host }}"
      delegate_to: "{{ item.host }}"
      loop: >-
        {{ catchment_fleet_in_run if not catchment_fleet_provisional
           else catchment_fleet_in_run | selectattr('is_head')
             + catchment_fleet_in_run | rejectattr('is_head') | selectattr('host', 'eq', inventory_hostname) }}
      register: catchment_fleet_answers
      failed_when: false
      ignore_unreachable: true
      any_errors_fatal: false
      no_log: true

    - name: Say which services gave no answer
      ansible.builtin.debug:
        msg: "{{ item.item.host }} cannot be registered: {{ item.problem | default(item.msg) }}"
      loop: "{{ catchment_fleet_silent }}"
      loop_control:
        label: "{{ item.item.host }}"
      failed_when: not catchment_fleet_provisional

    - name: Describe them to each collector, and push
      catchment_register:
        services: "{{ catchment_fleet_services }}"
        access: "{{ catchment_fleet_answers.results | selectattr('access', 'defined') | map(attribute='access') }}"
        anycasts: "{{ catchment_anycasts | default({}) }}"
        zones: "{{ catchment_zones | default(omit) }}"
        # A limited run describes only some locations, so it must keep the others.
        missing: "{{ 'keep' if ansible_limit is defined else catchment_fleet_missing }}"
        provisional: "{{ catchment_fleet_provisional }}"
      delegate_to: "{{ item }}"
      loop: "{{ groups.catchment_collectors }}"
      register: catchment_fleet_told
      ignore_unreachable: true
      any_errors_fatal: false
      # Each host of a batch reads the fleet, changes it and writes it back.
      throttle: 1

    - name: Insist on the collectors
      ansible.builtin.import_tasks: insist.yml
      when: not catchment_fleet_provisional
