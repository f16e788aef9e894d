---
- name: Describe the fleet to {{ catchment_fleet_collector }}
  ansible.builtin.command:
    # A limited run describes only some locations, so it must keep the others.
    cmd: "{{ catchment_fleet_command }} apply - --missing {{ 'keep' if ansible_limit is defined else catchment_fleet_missing }}"
    stdin: "{{ lookup('ansible.builtin.template', 'fleet.toml.j2') }}"
  delegate_to: "{{ catchment_fleet_collector }}"
  register: catchment_fleet_applied
  changed_when: catchment_fleet_applied.stdout_lines[-1:] == ['changed']
  failed_when: false
  no_log: true

# The collector's own words never quote a secret.
- name: Insist that it was accepted
  ansible.builtin.assert:
    that: catchment_fleet_applied.rc | default(1) == 0
    fail_msg: "{{ catchment_fleet_applied.stderr | default('') or 'The fleet could not be described; check catchment_anycasts.' }}"
    quiet: true

- name: Push to the locations
  ansible.builtin.include_tasks: push.yml
  vars:
    catchment_fleet_pushed_to: "{{ catchment_fleet_locations }}"
