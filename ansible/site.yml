---
# Installs, upgrades and registers a fleet, and finishes any rotation that is under way.
# Readers go first, so that no probe is newer than what reads it. A failure on any host ends the run.

- name: Check the inventory
  hosts: catchment_collectors:catchment_middlewares:catchment_probes
  gather_facts: false
  any_errors_fatal: true
  tags: [inventory]
  tasks:
    - name: Check each host
      ansible.builtin.include_role:
        name: catchment_fleet
        tasks_from: check

- name: Set up the collectors
  hosts: catchment_collectors
  gather_facts: false
  become: true
  any_errors_fatal: true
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
    - name: Set up the probe
      ansible.builtin.include_role:
        name: catchment_probe

- name: Register the fleet
  hosts: catchment_middlewares:catchment_probes
  gather_facts: false
  become: true
  any_errors_fatal: true
  tasks:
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
  tasks:
    - name: Give out the pins that are left
      ansible.builtin.include_role:
        name: catchment_fleet
        tasks_from: register
      run_once: true  # noqa: run-once[task]
      when: ansible_play_hosts | map('extract', hostvars) | selectattr('catchment_retired', 'defined') | list | length > 0

- name: Say where to look
  hosts: catchment_collectors
  gather_facts: false
  become: true
  any_errors_fatal: true
  tasks:
    - name: Show the address of the web UI
      ansible.builtin.include_role:
        name: catchment_collector
        tasks_from: show
