//! An alert, as it is stored, shown and sent.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What an alert is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = AlertKind)]
#[non_exhaustive]
pub enum Kind {
    SilentLocation,
    SilentProbe,
    CaptureDrops,
    GrowingOutbox,
    ServerImbalance,
    TrafficSurge,
    TrafficDrop,
    SourceFlood,
    NxdomainRise,
    ServfailRise,
    RttRegression,
    CatchmentShift,
    UnjudgedServer,
    StalledRollup,
    SetAsideData,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = AlertSeverity)]
pub enum Severity {
    #[default]
    Warning,
    Critical,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }
}

impl Kind {
    /// The rules that can be turned off.
    pub const ALL: [Self; 12] = [
        Self::CatchmentShift,
        Self::SourceFlood,
        Self::TrafficSurge,
        Self::TrafficDrop,
        Self::NxdomainRise,
        Self::ServfailRise,
        Self::RttRegression,
        Self::ServerImbalance,
        Self::CaptureDrops,
        Self::SilentLocation,
        Self::SilentProbe,
        Self::GrowingOutbox,
    ];

    /// These say that the collector itself cannot be relied on, so they can be silenced but not turned off.
    pub(crate) const ALWAYS_ON: [Self; 3] = [Self::UnjudgedServer, Self::StalledRollup, Self::SetAsideData];

    pub(crate) fn every() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().chain(Self::ALWAYS_ON)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::SilentLocation => ("silent_location", "Silent location"),
            Self::SilentProbe => ("silent_probe", "Silent probe"),
            Self::CaptureDrops => ("capture_drops", "Capture drops"),
            Self::GrowingOutbox => ("growing_outbox", "Growing outbox"),
            Self::ServerImbalance => ("server_imbalance", "Server out of balance"),
            Self::TrafficSurge => ("traffic_surge", "Traffic surge"),
            Self::TrafficDrop => ("traffic_drop", "Traffic drop"),
            Self::SourceFlood => ("source_flood", "Flood of new sources"),
            Self::NxdomainRise => ("nxdomain_rise", "Rise in NXDOMAIN"),
            Self::ServfailRise => ("servfail_rise", "Rise in SERVFAIL"),
            Self::RttRegression => ("rtt_regression", "RTT regression"),
            Self::CatchmentShift => ("catchment_shift", "Catchment shift"),
            Self::UnjudgedServer => ("unjudged_server", "Server not judged"),
            Self::StalledRollup => ("stalled_rollup", "Stalled rollup"),
            Self::SetAsideData => ("set_aside_data", "Damaged data set aside"),
        }
    }

    pub fn name(self) -> &'static str {
        self.words().0
    }

    pub fn title(self) -> &'static str {
        self.words().1
    }

    pub fn severity(self) -> Severity {
        match self {
            Self::SilentLocation
            | Self::TrafficDrop
            | Self::SourceFlood
            | Self::ServfailRise
            | Self::UnjudgedServer
            | Self::StalledRollup
            | Self::CatchmentShift => Severity::Critical,
            _ => Severity::Warning,
        }
    }

    /// What an operator might look at first.
    pub fn advice(self) -> &'static str {
        match self {
            Self::SilentLocation => {
                "Check the path to the location, and its middleware or probe. The probes keep their windows for a while, so a short outage loses nothing."
            }
            Self::SilentProbe => "Check that the server is up and that its probe is running.",
            Self::CaptureDrops => {
                "This server's counts are too low. Give the probe more capture threads, buffer or CPU."
            }
            Self::GrowingOutbox => {
                "Check the cluster's health and the export status. A full outbox drops its oldest windows."
            }
            Self::ServerImbalance => {
                "Check the server's routing daemon and health check, and how the router spreads flows over the stack."
            }
            Self::TrafficSurge => {
                "See whether the networks named are real resolvers, and limit their rate if not."
            }
            Self::TrafficDrop => {
                "The queries did not turn up at another location. Check the upstreams, the filters and the delegation."
            }
            Self::SourceFlood => {
                "The addresses are probably forged, so blocking by network is unlikely to help. Filter by the names, and turn on response rate limiting."
            }
            Self::NxdomainRise => {
                "A name that has risen points to a random-name attack on it. Otherwise check the last change to the zone."
            }
            Self::ServfailRise => "Check for expired zones, failed transfers and a failing back end.",
            Self::RttRegression => {
                "Trace the path to the networks named, and look for a congested or failed link."
            }
            Self::CatchmentShift => {
                "If this was not planned, check the location's BGP sessions and announcements, and the room that the receiving locations have."
            }
            Self::UnjudgedServer => {
                "No alert on this server's traffic can fire. Check NTP on the server and on the collector, and how long pulls of its location take."
            }
            Self::StalledRollup => {
                "Pages get slower and the database grows until this is mended. Check the collector's disk and its log."
            }
            Self::SetAsideData => {
                "The events say what was lost, and answers about that time note the hole. Check the collector's disk and memory, and keep the last good backup."
            }
        }
    }

    /// Judged by the collector's clock, and not by stored minutes.
    pub(crate) fn follows_clock(self) -> bool {
        matches!(self, Self::SilentLocation | Self::SilentProbe | Self::GrowingOutbox)
            || Self::ALWAYS_ON.contains(&self)
    }

    /// Judged against what was usual, so that a lasting change can become the new normal.
    pub(crate) fn has_baseline(self) -> bool {
        !self.follows_clock() && self != Self::CaptureDrops
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = AlertStatus)]
pub enum Status {
    Firing,
    Resolved,
}

/// Why an alert ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[schema(as = AlertResolution)]
pub enum Resolution {
    Recovered,
    /// It lasted, and is now what later minutes are compared with.
    NewNormal,
    /// An hour of later minutes told nothing about it, or its location or server was removed.
    NoData,
    /// Its rule was turned off.
    Disabled,
}

impl Resolution {
    pub fn text(self) -> &'static str {
        match self {
            Self::Recovered => "back to normal",
            Self::NewNormal => "lasted, and is the new normal",
            Self::NoData => "can no longer be judged",
            Self::Disabled => "its rule was turned off",
        }
    }
}

/// One incident. It fires once and resolves once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Alert {
    pub id: i64,
    pub kind: Kind,
    pub severity: Severity,
    pub status: Status,
    /// The location of the first finding.
    pub location: Option<String>,
    pub summary: String,
    /// The start of the first minute that showed it.
    pub started_at: DateTime<Utc>,
    pub fired_at: DateTime<Utc>,
    pub resolved_at: Option<DateTime<Utc>>,
    pub resolution: Option<Resolution>,
    /// One for each location or server where it began at the same time, the largest first.
    pub findings: Vec<Finding>,
    /// Silences cover all of it now.
    #[serde(default)]
    pub silenced: bool,
}

/// What a rule saw at one location or server, in the minute that the alert fired.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = AlertFinding)]
#[non_exhaustive]
pub struct Finding {
    pub location: Option<String>,
    pub server: Option<String>,
    pub summary: String,
    /// How many queries a minute it concerns.
    pub queries: u64,
    /// The other locations that a shift took traffic from or to.
    pub other_locations: Vec<String>,
    /// Rules that the same incident trips, and that raise no alert of their own.
    pub symptoms: Vec<Kind>,
    pub networks: Vec<NetworkEvidence>,
    pub names: Vec<NameEvidence>,
    pub ended_at: Option<DateTime<Utc>>,
}

/// A network behind a finding. Queries are for one minute.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct NetworkEvidence {
    /// -1 if unknown.
    pub asn: i64,
    pub as_name: Option<String>,
    /// In a shift, those that moved.
    pub queries: u64,
    pub usual_queries: Option<u64>,
    pub from_location: Option<String>,
    pub to_location: Option<String>,
    pub rtt_ms: Option<f64>,
    pub usual_rtt_ms: Option<f64>,
}

impl NetworkEvidence {
    /// `asn` is 0 if unknown, as in stored facts.
    pub(crate) fn new(asn: u32, queries: f64) -> Self {
        Self {
            asn: if asn == 0 { -1 } else { asn.into() },
            queries: queries.round() as u64,
            ..Self::default()
        }
    }

    pub fn label(&self) -> String {
        match (self.asn, &self.as_name) {
            (-1, _) => "unknown networks".into(),
            (asn, Some(name)) => format!("AS{asn} ({name})"),
            (asn, None) => format!("AS{asn}"),
        }
    }
}

/// A queried name behind a finding. Queries are estimates, for one minute.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct NameEvidence {
    pub name: String,
    pub queries: u64,
    pub usual_queries: u64,
}

impl Alert {
    /// The alert as it was when it fired.
    pub(crate) fn as_fired(&self) -> Self {
        let findings =
            self.findings.iter().map(|finding| Finding { ended_at: None, ..finding.clone() }).collect();
        Self { status: Status::Firing, resolved_at: None, resolution: None, findings, ..self.clone() }
    }

    /// The summary, and the first of the networks and names behind it.
    pub fn description(&self) -> String {
        let mut text = self.summary.clone();
        let Some(first) = self.findings.first() else { return text };
        let networks = first.networks.iter().map(NetworkEvidence::label);
        let names = first.names.iter().map(|name| name.name.clone());
        for (heading, mut list) in [("Networks", Vec::from_iter(networks)), ("Names", Vec::from_iter(names))]
        {
            list.dedup();
            list.truncate(3);
            if !list.is_empty() {
                text = format!("{text} {heading}: {}.", list.join(", ").trim_end_matches('.'));
            }
        }
        text
    }
}
