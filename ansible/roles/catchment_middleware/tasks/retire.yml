---
- name: Retire the middleware's old credentials
  ansible.builtin.include_role:
    name: catchment
    tasks_from: retire
  vars:
    catchment_service: middleware
