---
- name: Retire the probe's old credentials
  ansible.builtin.include_role:
    name: catchment
    tasks_from: retire
  vars:
    catchment_service: probe
    catchment_before_stop: "{{ catchment_probe_before_restart }}"
    catchment_after_start: "{{ catchment_probe_after_restart }}"
