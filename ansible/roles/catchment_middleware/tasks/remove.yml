---
- name: Remove the middleware
  ansible.builtin.include_role:
    name: catchment
    tasks_from: remove
  vars:
    catchment_service: middleware
