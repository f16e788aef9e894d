---
- name: Stop if a host was lost
  ansible.builtin.assert:
    that: lost | length == 0
    fail_msg: "{{ lost | join(', ') }} dropped out, so the run ends here."
    quiet: true
  vars:
    lost: "{{ ansible_play_hosts_all | difference(ansible_play_hosts) }}"
