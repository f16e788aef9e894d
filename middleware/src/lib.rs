//! Reads a stack of probes side by side, and answers for all of them at one address.
//!
//! ```no_run
//! # async fn example(stop: tokio_util::sync::CancellationToken) -> Result<(), Box<dyn std::error::Error>> {
//! use catchment_middleware::{Middleware, Settings};
//! use catchment_protocol::simple::ProbeEntry;
//!
//! let mut settings = Settings::default();
//! settings.settings.listen = "127.0.0.1:0".parse()?;
//! let probe = ProbeEntry { url: Some("http://127.0.0.1:8051".into()), ..ProbeEntry::default() };
//! settings.probes.insert("probe01".into(), probe);
//! let middleware = Middleware::bind(&settings)?;
//! println!("{}", middleware.url());
//! middleware.serve(stop).await?;
//! # Ok(()) }
//! ```

mod packed;
mod serve;
mod settings;
mod stack;
mod windows;

use std::io;
use std::sync::Arc;

use axum::Router;
use catchment_protocol::SetupError;
use catchment_protocol::auth::Guard;
use catchment_protocol::link::Url;
use catchment_protocol::listen::Listener;
use catchment_protocol::state::create_folder;
use catchment_protocol::tls::Fingerprint;
use tokio_util::sync::CancellationToken;

pub use settings::{General, Reader, Settings};

use crate::serve::Service;

/// A middleware that has its port and is ready to serve.
pub struct Middleware {
    listener: Listener,
    guard: Guard,
    router: Router,
}

impl Middleware {
    /// Finds the mistakes in the settings and the state folder without binding or writing, and tells
    /// how many probes there are.
    pub fn check(settings: &Settings) -> Result<usize, SetupError> {
        Guard::new(&settings.user, settings.settings.listen)?;
        let General { listen, state, .. } = &settings.settings;
        Listener::check_with_state(*listen, &settings.tls, state.as_deref(), settings.limits)?;
        Ok(Service::new(settings)?.stack.probes().len())
    }

    /// Needs no runtime. Without a state folder, what is set through the API lasts until it stops.
    pub fn bind(settings: &Settings) -> Result<Self, SetupError> {
        let General { listen, state, .. } = &settings.settings;
        let guard = Guard::new(&settings.user, *listen)?;
        if let Some(folder) = state {
            create_folder(folder)
                .map_err(|error| SetupError::file("make the state folder", folder, &error))?;
        }
        let service = Service::new(settings)?;
        service.stack.supersede_saved_list(&settings.probes)?;
        let router = serve::router(Arc::new(service));
        Ok(Self {
            listener: Listener::bind(*listen, &settings.tls, state.as_deref(), settings.limits)?,
            guard,
            router,
        })
    }

    /// The base URL, with the real port if 0 was asked for.
    pub fn url(&self) -> Url {
        self.listener.url()
    }

    /// `None` for plain HTTP.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        self.listener.fingerprint()
    }

    /// Serves until `stop` is cancelled, then lets answers under way finish.
    pub async fn serve(self, stop: CancellationToken) -> io::Result<()> {
        self.guard.serve(self.listener, self.router, catchment_protocol::settings::MAX_TEXT_BYTES, stop).await
    }
}
