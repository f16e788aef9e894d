//! The state of alerts, their silences and their deliveries.
