---
catchment_probes:
  hosts:
    ams2:
      ansible_host: 198.51.100.22
      catchment_location: ams
      catchment_address: "2001:db8::22"
      catchment_firewall_allow: ["2001:db8::21"]
