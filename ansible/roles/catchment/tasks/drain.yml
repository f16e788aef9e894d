---
- name: Make sure that the probe has a reader
  ansible.builtin.include_role:
    name: catchment_fleet
    tasks_from: introduce
  # The end of a rotation comes right after the whole fleet was registered.
  when: catchment_retired is not defined

# A probe keeps its windows in memory. It waits for the last one itself, when it is told to stop.
- name: Wait until the probe's backlog is pulled
  catchment_await:
    service: "{{ catchment_service }}"
    state: drained
    patience_s: "{{ catchment_patience_s | int }}"
