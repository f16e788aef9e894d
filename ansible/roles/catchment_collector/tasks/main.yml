---
- name: Set up the collector
  ansible.builtin.include_role:
    name: catchment
  vars:
    catchment_service: collector
    catchment_port: "{{ catchment_collector_port }}"
    catchment_settings: "{{ catchment_collector_settings }}"

- name: Make the first administrator
  ansible.builtin.script: administrator {{ catchment_collector_administrator | quote }}
  register: catchment_collector_made
  changed_when: "'changed' in catchment_collector_made.stdout_lines"
