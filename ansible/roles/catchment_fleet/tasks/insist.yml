---
- name: Insist that a collector was told, and every one that is part of the run
  vars:
    catchment_fleet_untold: "{{ catchment_fleet_told.results | select('unreachable') | map(attribute='item') }}"
  ansible.builtin.debug:
    msg: >-
      Left out: {{ catchment_fleet_untold | join(', ') }}, which cannot be reached, and so has the fleet as it was.
  when: catchment_fleet_untold | length > 0
  failed_when: >-
    catchment_fleet_untold | intersect(catchment_fleet_run) | length > 0
    or catchment_fleet_untold == groups.catchment_collectors
