---
# Nobody would pull from a service that was dropped from the fleet and put back, or that has moved.
- name: Register this host and its middleware as they run
  ansible.builtin.include_tasks: register.yml
  vars:
    catchment_fleet_provisional: true
