---
catchment_fleet_middlewares: "{{ groups.catchment_middlewares | default([]) }}"
catchment_fleet_probes: "{{ groups.catchment_probes | default([]) }}"
catchment_fleet_stacks: "{{ catchment_fleet_middlewares | map('extract', hostvars, 'catchment_location') | list }}"
# With --limit, only the locations of those hosts.
catchment_fleet_locations: "{{ ansible_play_hosts_all | map('extract', hostvars, 'catchment_location') | unique | list }}"
# Each service at those locations, as a pair of its kind and its host.
catchment_fleet_services: "{{ lookup('ansible.builtin.template', 'services.json.j2') | from_json }}"
catchment_fleet_command: runuser -u catchment-collector -- catchment-collector --config /etc/catchment/collector.toml
