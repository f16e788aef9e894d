---
catchment_collector_port: 8053
# Any other settings, by section: {settings: {asn_db: /var/lib/GeoIP/GeoLite2-ASN.mmdb}}
catchment_collector_settings: {}
# The first administrator, whose password is made on the collector's host.
catchment_collector_administrator: admin
# Whether remove.yml also deletes the database.
catchment_collector_delete_data: false
