---
# The IP address on which the host's services listen, and at which their readers reach them. If this is a name,
# the address at which SSH reaches the host takes its place.
catchment_address: "{{ ansible_host | default(inventory_hostname) }}"
# On the control machine: the output of `make package`.
catchment_package_folder: "{{ playbook_dir }}/../dist"

catchment_firewall: false
# Addresses or prefixes that pass the firewall beside the reader's, such as a Prometheus server's.
catchment_firewall_allow: []

# How long to wait for a service to become healthy, or for windows to be pulled.
catchment_patience_s: 150
# False restarts or removes a probe although windows will be lost, and does not wait for readers afterwards.
catchment_wait_for_pulls: true
catchment_rotate: false
