---
# A probe keeps its windows in memory. It waits for the last one itself, when it is told to stop.
- name: Wait until the probe's backlog is pulled
  ansible.builtin.script: await probe {{ catchment_patience_s | int }} drained
  changed_when: false
  when:
    - catchment_service == 'probe'
    - catchment_found.is_running and catchment_found.is_registered
    - catchment_wait_for_pulls | bool
