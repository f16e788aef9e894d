//! The rule about round-trip time.
//!
//! Each network is compared with itself, so a change in who is asking is not a regression. The minute's own
//! samples are used, because the estimates behind the weighted RTT may be a day old.

use catchment_protocol::window::Rtt;

use super::baseline::{RETRANSMIT_US, typical_rtt_ms};
use super::evidence::{largest, percent};
use super::{Scene, Verdict};
use crate::alert::{Finding, NetworkEvidence};

const NOISE_FACTOR: f64 = 4.0;
/// The fewest samples that the slower networks must have between them.
const MIN_SAMPLES: u64 = 6;

struct Slower {
    asn: u32,
    queries: f64,
    rtt_ms: f64,
    usual_ms: f64,
}

/// Whether a few lost packets explain a rise. They do not if even the fastest sample is above `slow_ms`.
fn is_packet_loss(rtt: &Rtt, rise_ms: f64, slow_ms: f64) -> bool {
    let samples = rtt.samples as f64;
    let ordinary_losses = 3.0 + samples / 50.0;
    rtt.max_us >= RETRANSMIT_US
        && f64::from(rtt.min_us) / 1000.0 < slow_ms
        && rise_ms * samples < ordinary_losses * f64::from(rtt.max_us) / 1000.0
}

impl Scene<'_> {
    /// `moved` tells whether a shift changed which of a network's clients come here.
    pub(super) fn rtt(&self, moved: impl Fn(u32) -> bool) -> Verdict {
        let settings = self.settings;
        let (mut slower, mut samples, mut slower_samples) = (Vec::new(), 0u64, 0u64);
        for (&asn, network) in &self.usual.networks {
            let usual = network.rtt_ms;
            let Some(counts) = self.now.networks.get(&asn) else { continue };
            let Some(rtt_ms) = typical_rtt_ms(&counts.rtt) else { continue };
            if usual.minutes() < settings.baseline_minutes || moved(asn) {
                continue;
            }
            samples = samples.saturating_add(counts.rtt.samples);
            let least = settings.rtt_rise_ms.max(usual.mean() * settings.rtt_rise_percent / 100.0);
            let rise_ms = rtt_ms - usual.mean();
            if rise_ms >= least.max(NOISE_FACTOR * usual.noise())
                && !is_packet_loss(&counts.rtt, rise_ms, usual.mean() + least / 2.0)
            {
                slower_samples = slower_samples.saturating_add(counts.rtt.samples);
                slower.push(Slower { asn, queries: network.queries.mean(), rtt_ms, usual_ms: usual.mean() });
            }
        }
        if samples < MIN_SAMPLES {
            return Verdict::Unknown;
        }
        let queries: f64 = slower.iter().map(|network| network.queries).sum();
        let share = (queries / self.usual.usual_queries().max(1.0)).min(1.0);
        if slower_samples < MIN_SAMPLES
            || share < settings.rtt_affected_percent / 100.0
            || queries < self.min_queries()
        {
            return Verdict::Fine;
        }
        let weighted = |ms: fn(&Slower) -> f64| {
            slower.iter().map(|network| ms(network) * network.queries).sum::<f64>() / queries
        };
        let summary = format!(
            "At {}, networks with {} of the queries went from {:.0} ms to {:.0} ms.",
            self.name,
            percent(share),
            weighted(|network| network.usual_ms),
            weighted(|network| network.rtt_ms)
        );
        let at_stake = slower.iter().map(|network| network.queries * (network.rtt_ms - network.usual_ms));
        let networks = largest(at_stake.enumerate()).into_iter().map(|(position, _)| {
            let Slower { asn, rtt_ms, usual_ms, .. } = slower[position];
            NetworkEvidence {
                rtt_ms: Some(tenths(rtt_ms)),
                usual_rtt_ms: Some(tenths(usual_ms)),
                ..self.network(asn)
            }
        });
        Verdict::amiss(Finding { networks: networks.collect(), ..self.finding(queries, summary) })
    }
}

pub(super) fn tenths(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}
