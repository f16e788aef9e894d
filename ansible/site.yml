---
# Installs, upgrades and registers a fleet, and finishes any rotation that is under way.
# Readers go first, so that no probe is newer than what reads it. A failure on any host ends the run.
#
# With any_errors_fatal alone, Ansible goes on to the next batch after a host has become unreachable, and
# max_fail_percentage stops that. But it also cuts `always` short for the rest of a batch, which would leave servers
# out of service. So the plays that restart probes, and those that follow them, look for lost hosts themselves.

- name: Check the inventory
  hosts: catchment_collectors:catchment_middlewares:catchment_probes
  gather_facts: false
  any_errors_fatal: true
  max_fail_percentage: 0
  tags: [inventory]
  tasks:
    - name: Check each host
      ansible.builtin.include_role:
        name: catchment_fleet
        tasks_from: check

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
    - name: Find its address
      ansible.builtin.import_role:
        name: catchment_fleet
        tasks_from: address
      vars:
        catchment_fleet_sought: ["{{ inventory_hostname }}"]
      tags: [addresses]

- name: Set up the collectors
  hosts: catchment_collectors
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  serial: 1
  tasks:
    - name: Set up the collector
      ansible.builtin.include_role:
        name: catchment_collector

- name: Set up the middlewares
  hosts: catchment_middlewares
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  serial: "{{ catchment_batch | default(1) }}"
  tasks:
    - name: Set up the middleware
      ansible.builtin.include_role:
        name: catchment_middleware

- name: Set up the probes
  hosts: catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  serial: "{{ catchment_batch | default(1) }}"
  tasks:
    - name: Stop if a host was lost
      ansible.builtin.import_role:
        name: catchment_fleet
        tasks_from: stop_if_lost
    - name: Set up the probe
      ansible.builtin.include_role:
        name: catchment_probe

- name: Register the fleet
  hosts: catchment_middlewares:catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Stop if a host was lost
      ansible.builtin.import_role:
        name: catchment_fleet
        tasks_from: stop_if_lost
    - name: Give out the newest tokens and all pins
      ansible.builtin.include_role:
        name: catchment_fleet
        tasks_from: register
      run_once: true  # noqa: run-once[task]

- name: Finish a rotation
  hosts: catchment_middlewares:catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  serial: "{{ catchment_batch | default(1) }}"
  tasks:
    - name: Stop if a host was lost
      ansible.builtin.import_role:
        name: catchment_fleet
        tasks_from: stop_if_lost
    - name: Retire the middleware's old credentials
      ansible.builtin.include_role:
        name: catchment_middleware
        tasks_from: retire
      when: catchment_rotating.middleware | default(false)
    - name: Retire the probe's old credentials
      ansible.builtin.include_role:
        name: catchment_probe
        tasks_from: retire
      when: catchment_rotating.probe | default(false)

- name: Forget old pins
  hosts: catchment_middlewares:catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Stop if a host was lost
      ansible.builtin.import_role:
        name: catchment_fleet
        tasks_from: stop_if_lost
    - name: Give out the pins that are left
      ansible.builtin.include_role:
        name: catchment_fleet
        tasks_from: register
      run_once: true  # noqa: run-once[task]
      when: ansible_play_hosts | map('extract', hostvars) | selectattr('catchment_retired', 'defined') | list | length > 0

- name: Say what was left out
  hosts: catchment_collectors:catchment_middlewares:catchment_probes
  gather_facts: false
  tasks:
    - name: Name the hosts outside the limit
      ansible.builtin.debug:
        msg: "Left out by --limit: {{ others | join(', ') }}."
      run_once: true  # noqa: run-once[task]
      when: others | length > 0
      vars:
        others: >-
          {{ ['catchment_collectors', 'catchment_middlewares', 'catchment_probes'] | select('in', groups)
             | map('extract', groups) | flatten | difference(ansible_play_hosts_all) | sort }}

- name: Say where to look
  hosts: catchment_collectors
  gather_facts: false
  become: true
  any_errors_fatal: true
  max_fail_percentage: 0
  tasks:
    - name: Show the address of the web UI
      ansible.builtin.include_role:
        name: catchment_collector
        tasks_from: show
