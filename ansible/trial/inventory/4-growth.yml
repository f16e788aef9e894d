---
# Another anycast, and another server.
all:
  vars:
    catchment_anycasts:
      a: {ipv4: 192.0.2.53, ipv6: "2001:db8:53::53"}
      b: {ipv4: 192.0.2.54}

catchment_probes:
  hosts:
    monitor: {catchment_location: fra}
