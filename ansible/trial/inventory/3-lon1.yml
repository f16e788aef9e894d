---
catchment_probes:
  hosts:
    lon1: {catchment_location: lon}
