---
- name: Set up the collector
  ansible.builtin.include_role:
    name: catchment
  vars:
    catchment_service: collector
    catchment_port: "{{ catchment_collector_port }}"
    catchment_settings: "{{ catchment_collector_settings }}"

- name: Make the first administrator
  catchment_administrator:
    name: "{{ catchment_collector_administrator }}"
