---
- name: Drop the old token and certificate of {{ catchment_name }}
  catchment_credentials:
    service: "{{ catchment_service }}"
    action: retire

- name: Note that a pin is no longer needed
  ansible.builtin.set_fact:
    catchment_retired: true

- name: Bring that into force
  ansible.builtin.include_tasks: start.yml
