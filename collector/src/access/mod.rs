//! Who may use the collector: users, API tokens and sessions.

mod gate;

pub(crate) use gate::{Gate, Viewer};

pub use crate::store::accounts::Role;

/// Whom the log of changes names for a command, as in
/// `store.record_change(&access::command_line_actor(), "fleet_applied", detail)`.
pub fn command_line_actor() -> String {
    let account = ["SUDO_USER", "USER"].into_iter().find_map(|name| std::env::var(name).ok());
    account.map_or_else(|| "command line".into(), |account| format!("command line ({account})"))
}

fn digest(secret: &str) -> Vec<u8> {
    ring::digest::digest(&ring::digest::SHA256, secret.as_bytes()).as_ref().to_vec()
}
