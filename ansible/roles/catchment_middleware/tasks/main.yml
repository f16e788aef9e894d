---
- name: Set up the middleware
  ansible.builtin.include_role:
    name: catchment
  vars:
    catchment_service: middleware
    catchment_port: "{{ catchment_middleware_port }}"
    catchment_settings: >-
      {{ catchment_middleware_settings | combine({'settings': {'location': catchment_location}}, recursive=true) }}
    catchment_readers: "{{ groups.catchment_collectors }}"
