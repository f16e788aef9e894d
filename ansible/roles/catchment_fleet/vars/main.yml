---
catchment_fleet_middlewares: "{{ groups.catchment_middlewares | default([]) }}"
catchment_fleet_probes: "{{ groups.catchment_probes | default([]) }}"
catchment_fleet_stacks: "{{ catchment_fleet_middlewares | map('extract', hostvars, 'catchment_location') | list }}"
# With --limit, only the locations of those hosts.
catchment_fleet_locations: >-
  {{ [catchment_location] if catchment_fleet_provisional
     else ansible_play_hosts_all | map('extract', hostvars, 'catchment_location') | unique | list }}
# Each service at those locations.
catchment_fleet_services: "{{ lookup('ansible.builtin.template', 'services.json.j2') | from_json }}"
catchment_fleet_provisional: false
catchment_fleet_ip_pattern: ([0-9]+([.][0-9]+){3}|[0-9a-fA-F]*:[0-9a-fA-F:.]+)$
