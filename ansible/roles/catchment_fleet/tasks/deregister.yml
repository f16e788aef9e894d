---
- name: Tell each collector
  ansible.builtin.include_tasks: forget.yml
  loop: "{{ groups.catchment_collectors }}"
  loop_control:
    loop_var: catchment_fleet_collector
