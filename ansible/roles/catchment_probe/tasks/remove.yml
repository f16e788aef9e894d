---
- name: Remove the probe
  ansible.builtin.include_role:
    name: catchment
    tasks_from: remove
  vars:
    catchment_service: probe
    catchment_after_start: "{{ catchment_probe_after_restart }}"
