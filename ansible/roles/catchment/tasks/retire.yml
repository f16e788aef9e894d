---
- name: Drop the old token and certificate of {{ catchment_name }}
  ansible.builtin.script: credentials {{ catchment_service }} retire
  changed_when: true

- name: Note that a pin is no longer needed
  ansible.builtin.set_fact:
    catchment_retired: true

- name: Bring that into force
  ansible.builtin.include_tasks: start.yml
