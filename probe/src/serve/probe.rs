//! A whole probe: its input, its keeper and its listener, from the start to a clean stop.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use catchment_protocol::auth::Guard;
use catchment_protocol::listen::Listener;
use catchment_protocol::page::{BootId, is_name};
use catchment_protocol::room::Room;
use tokio_util::sync::CancellationToken;
use url::Url;

use super::in_force::InForce;
use super::ring::Ring;
use super::view::View;
use super::{Input, Shared, keeper, routes};
use crate::budget::Budget;
use crate::capture::counter::Counter;
use crate::capture::replay::{self, Replay};
use crate::capture::{Feed, live};
use crate::config::Config;
use crate::count::Meter;
use crate::decode::Decoder;
use crate::hash::random_bytes;
use crate::locked;

const PAGES_AT_ONCE: u32 = 2;
const VIEWS_AT_ONCE: u32 = 1;
/// How long a stop waits if nobody has read lately.
const UNREAD_STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// A probe that is counting, and whose port is bound. It answers once [`Probe::serve`] runs.
///
/// The constructors block briefly and need no runtime. Dropping the probe stops its threads.
pub struct Probe {
    listener: Listener,
    guard: Guard,
    running: Running,
}

struct Running(Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.orders.stop.store(true, Release);
    }
}

/// What the settings alone decide, before anything is opened.
struct Plan {
    config: Config,
    budget: Budget,
    guard: Guard,
    meter: Meter,
    in_force: InForce,
}

impl Plan {
    fn new(config: Config) -> anyhow::Result<Self> {
        let (budget, guard) = (config.budget()?, Guard::new(&config.user, config.settings.listen)?);
        let meter = Meter::default();
        let in_force = InForce::load(&config, &meter)?;
        budget.check_zones(&in_force.zones())?;
        Ok(Self { config, budget, guard, meter, in_force })
    }
}

fn name(config: &Config) -> String {
    let host = || nix::unistd::gethostname().ok()?.into_string().ok().filter(|name| is_name(name));
    config.settings.name.clone().or_else(host).unwrap_or_else(|| "probe".to_owned())
}

impl Probe {
    /// Finds the mistakes in the settings of a live probe, without capturing, binding or writing.
    pub fn check(config: &Config) -> anyhow::Result<()> {
        Plan::new(config.clone())?;
        let settings = &config.settings;
        Listener::check_with_state(settings.listen, &config.tls, settings.state.as_deref(), config.limits())?;
        live::resolve(&config.settings).map(drop)
    }

    /// Captures on the interfaces of the settings.
    pub fn live(config: Config) -> anyhow::Result<Self> {
        let plan = Plan::new(config)?;
        let opened = live::open(&plan.config.settings, plan.budget.socket_bytes)?;
        let (probe, counters) = Self::start(plan, Input::Live, BootId(random_bytes()))?;
        opened.start(counters, Arc::clone(&probe.running.0))?;
        Ok(probe)
    }

    /// Plays capture files as fast as a reader takes their windows. The files are read once before this
    /// returns, since the boot id derives from their content.
    pub fn replay(mut config: Config, files: &[PathBuf]) -> anyhow::Result<(Self, Replay)> {
        config.settings.threads = 1;
        let plan = Plan::new(config)?;
        let (boot_id, total_bytes) = replay::identify(files, plan.budget.decompressor_bytes())?;
        let (probe, mut counters) = Self::start(plan, Input::Replay, boot_id)?;
        let replay =
            Replay::start(files.to_vec(), total_bytes, counters.remove(0), Arc::clone(&probe.running.0))?;
        Ok((probe, replay))
    }

    /// Counts the frames that the caller feeds it, by the caller's clock.
    pub fn fed(mut config: Config) -> anyhow::Result<(Self, Feed)> {
        config.settings.threads = 1;
        let (probe, mut counters) = Self::start(Plan::new(config)?, Input::Feed, BootId(random_bytes()))?;
        Ok((probe, Feed(counters.remove(0))))
    }

    fn start(plan: Plan, input: Input, boot_id: BootId) -> anyhow::Result<(Self, Vec<Counter>)> {
        let Plan { config, budget, guard, meter, in_force } = plan;
        let (name, limits) = (name(&config), config.limits());
        let Config { settings, tls, .. } = config;
        let listener = Listener::bind(settings.listen, &tls, settings.state.as_deref(), limits)?;
        let patience = (input != Input::Live).then(|| in_force.orders());
        let shared = Arc::new(Shared {
            ring: Ring::new(&settings, &budget, meter.clone(), patience),
            view: Mutex::new(View::new(&meter, budget.window_bytes / 2)),
            page_turns: Room::new("a slow reader of windows", PAGES_AT_ONCE),
            view_turns: Room::new("a slow reader of /", VIEWS_AT_ONCE),
            orders: in_force.orders(),
            interfaces_down: 0.into(),
            xdp_interfaces: 0.into(),
            progress: Default::default(),
            totals: Mutex::default(),
            readers: Mutex::default(),
            settings,
            budget,
            in_force,
            name,
            boot_id,
            input,
            meter,
        });
        let seats = keeper::start(&shared, &[budget.packets]).context("cannot start a thread")?;
        let counter = |seat| Counter::new(Decoder::new(&shared.settings, budget.flows), seat);
        let counters = seats.into_iter().flatten().map(counter).collect();
        Ok((Self { listener, guard, running: Running(shared) }, counters))
    }

    /// Where it listens, with the real port if 0 was asked for.
    pub fn url(&self) -> Url {
        self.listener.url()
    }

    /// Answers requests until `stop` is cancelled. A live probe then seals its last window, and goes on
    /// answering until its readers have acknowledged that window or `stop_timeout_s` has passed.
    pub async fn serve(self, stop: CancellationToken) -> anyhow::Result<()> {
        let Self { listener, guard, running } = self;
        let (shared, closing) = (Arc::clone(&running.0), CancellationToken::new());
        let serving = guard.serve(
            listener,
            routes::router(Arc::clone(&shared)),
            shared.budget.zones_request_bytes(),
            closing.clone(),
        );
        let stopping = async {
            stop.cancelled().await;
            drop(running);
            if shared.input == Input::Live {
                let_last_window_be_pulled(&shared).await;
            }
            closing.cancel();
            Ok(())
        };
        tokio::try_join!(serving, stopping).map(drop).context("cannot serve")
    }
}

async fn let_last_window_be_pulled(shared: &Shared) {
    let (last, sealed) = (shared.last_sequence().await, Instant::now());
    let timeout = || {
        let longest = Duration::from_secs(shared.settings.stop_timeout_s.into());
        if locked(&shared.readers).any_lately(Instant::now()) {
            longest
        } else {
            longest.min(UNREAD_STOP_TIMEOUT)
        }
    };
    tracing::info!("waiting up to {} s for the last window to be pulled", timeout().as_secs());
    while !locked(&shared.readers).all_have(last, Instant::now()) {
        if sealed.elapsed() >= timeout() {
            return tracing::warn!("stopping before every reader had the last window");
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
