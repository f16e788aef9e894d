---
- name: Forget the removed hosts
  vars:
    # A location goes with its middleware, or with its only server.
    catchment_fleet_heads: >-
      {{ catchment_fleet_services | selectattr('kind', 'eq', 'middleware') | list
         + catchment_fleet_services | rejectattr('location', 'in', catchment_fleet_stacks) | list }}
    catchment_fleet_gone: >-
      {{ catchment_fleet_heads | selectattr('host', 'in', ansible_play_hosts_all) | map(attribute='location') | list }}
    catchment_fleet_tables: >-
      {{ catchment_fleet_gone
         + ansible_play_hosts_all | map('extract', hostvars, 'catchment_location') | zip(ansible_play_hosts_all)
         | map('join', '.probes.') | list }}
  block:
    - name: Take them out of the fleet of {{ catchment_fleet_collector }}
      ansible.builtin.script: forget {{ catchment_fleet_tables | map('quote') | join(' ') }}
      delegate_to: "{{ catchment_fleet_collector }}"
      register: catchment_fleet_forgotten
      changed_when: "'changed' in catchment_fleet_forgotten.stdout_lines"

    - name: Push to the stacks that remain
      ansible.builtin.include_tasks: push.yml
      vars:
        catchment_fleet_pushed_to: "{{ catchment_fleet_locations | difference(catchment_fleet_gone) }}"
