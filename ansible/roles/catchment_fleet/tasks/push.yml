---
# This reads every probe by the path that pulls take, so it also proves each address, pin, token and firewall.
- name: Push probe lists and anycasts from {{ catchment_fleet_collector }}
  ansible.builtin.command: "{{ catchment_fleet_command }} push -- {{ catchment_fleet_pushed_to | map('quote') | join(' ') }}"
  delegate_to: "{{ catchment_fleet_collector }}"
  register: catchment_fleet_pushed
  changed_when: catchment_fleet_pushed.stdout_lines[-1:] == ['changed']
  until: catchment_fleet_pushed.rc == 0
  retries: 2
  delay: 5
  when: catchment_fleet_pushed_to | length > 0 and not ansible_check_mode
