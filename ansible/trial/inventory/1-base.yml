---
# The machines of ansible/try. A step changes the inventory by adding or deleting a file.
all:
  vars:
    catchment_anycasts:
      a: {ipv4: 192.0.2.53, ipv6: "2001:db8:53::53"}
    catchment_firewall: true
    catchment_probe_settings:
      settings: {interval_s: 1}
    # These stand for withdrawing and announcing a route: the load skips a server that has the first file.
    # The second lets the trial interrupt a run.
    catchment_probe_before_restart: flock /var/tmp/load.lock touch /var/tmp/withdrawn && test ! -e /var/tmp/refuse
    catchment_probe_after_restart: rm -f /var/tmp/withdrawn

catchment_collectors:
  hosts:
    # Only the settings of SSH know this name.
    monitor: {}

catchment_middlewares:
  hosts:
    ams1: {}

catchment_probes:
  hosts:
    ams1: {ansible_host: 198.51.100.21, catchment_location: ams}
