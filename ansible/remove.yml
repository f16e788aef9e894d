---
# Removes Catchment from the hosts named with --limit. Probes go first, so that their last windows are pulled.

- name: Check the request
  hosts: catchment_collectors:catchment_middlewares:catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Insist on a limit
      ansible.builtin.assert:
        that: ansible_limit is defined
        fail_msg: Name the hosts with --limit, or the whole fleet with --limit all.
        quiet: true

    - name: Insist that a middleware leaves no probe unread
      ansible.builtin.assert:
        that: staying | length == 0
        fail_msg: Only the middleware on {{ inventory_hostname }} reads {{ staying | join(', ') }}. Name them too.
        quiet: true
      when: inventory_hostname in groups.catchment_middlewares | default([])
      vars:
        staying: >-
          {{ groups.catchment_probes | default([]) | difference(ansible_play_hosts_all) | map('extract', hostvars)
             | selectattr('catchment_location', 'eq', catchment_location) | map(attribute='inventory_hostname') | list }}

- name: Reach the hosts
  hosts: catchment_collectors:catchment_middlewares:catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Reach each host
      ansible.builtin.include_role:
        name: catchment_fleet
        tasks_from: reach

- name: Remove the probes
  hosts: catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  serial: "{{ catchment_batch | default(1) }}"
  tasks:
    - name: Remove the probe
      ansible.builtin.include_role:
        name: catchment_probe
        tasks_from: remove

- name: Remove the middlewares
  hosts: catchment_middlewares
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Remove the middleware
      ansible.builtin.include_role:
        name: catchment_middleware
        tasks_from: remove

- name: Deregister them
  hosts: catchment_middlewares:catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Take them out of the fleet
      ansible.builtin.include_role:
        name: catchment_fleet
        tasks_from: deregister
      run_once: true  # noqa: run-once[task]

- name: Remove the collectors
  hosts: catchment_collectors
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Remove the collector
      ansible.builtin.include_role:
        name: catchment_collector
        tasks_from: remove
