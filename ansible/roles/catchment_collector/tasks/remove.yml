---
- name: Remove the collector
  ansible.builtin.include_role:
    name: catchment
    tasks_from: remove
  vars:
    catchment_service: collector

- name: Delete the collector's database
  ansible.builtin.file:
    path: /var/lib/catchment-collector
    state: absent
  when: catchment_collector_delete_data | bool
