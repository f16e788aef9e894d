---
# What becomes of locations and anycasts that a collector has and the inventory lacks: keep or retire.
catchment_fleet_missing: keep
