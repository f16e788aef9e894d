//! Servers and readers on loopback, with real sockets and certificates.

mod answers;
mod credentials;
mod limits;
mod neighbours;
mod server;
mod settings;
mod tls;
