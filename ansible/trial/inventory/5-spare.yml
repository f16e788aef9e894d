---
# A second collector, which is never switched on.
catchment_collectors:
  hosts:
    spare: {ansible_host: 198.51.100.11}
