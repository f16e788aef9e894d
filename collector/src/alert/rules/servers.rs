//! The rules about single servers: capture drops, and balance within a stack.

use super::baseline::WHOLE;
use super::evidence::{count, percent};
use super::minute::ServerMinute;
use super::{Scene, Verdict};
use crate::alert::{Finding, NetworkEvidence};

/// A server with less than this of an equal part is on standby, and no measure for the others.
const STANDBY_WEIGHT: f64 = 0.05;

fn busiest_networks(server: &ServerMinute) -> Vec<NetworkEvidence> {
    server.busiest_networks.iter().map(|&(asn, queries)| NetworkEvidence::new(asn, queries)).collect()
}

struct Member<'a> {
    name: &'a str,
    now: &'a ServerMinute,
    weight: f64,
}

impl Member<'_> {
    /// What each server would take if all were loaded as this one is.
    fn load(&self) -> f64 {
        self.now.queries / self.weight
    }
}

impl<'a> Scene<'a> {
    pub(super) fn capture_drops(&self, name: &str, server: &ServerMinute) -> Verdict {
        let share = server.dropped_share();
        if share < self.settings.capture_drop_percent / 100.0 {
            return Verdict::Fine;
        }
        let summary = format!(
            "The capture on {name} at {} missed {} of its packets, {} in a minute.",
            self.name,
            percent(share),
            count(server.dropped_packets)
        );
        let missed = server.queries * server.dropped_packets / server.packets.max(1.0);
        Verdict::amiss(Finding { networks: busiest_networks(server), ..self.finding(missed, summary) })
    }

    /// A verdict on each server that was watched for the whole minute.
    pub(super) fn balance(&self) -> Vec<(&'a str, Verdict)> {
        let whole = self.now.servers.iter().filter(|(_, server)| server.watched() >= WHOLE);
        let members = whole.filter_map(|(name, now)| {
            Some(Member { name, now, weight: self.usual.servers.get(name)?.weight.mean() })
        });
        let mut members = Vec::from_iter(members.filter(|member| member.weight >= STANDBY_WEIGHT));
        if members.len() < 2 {
            return Vec::new();
        }
        members.sort_by(|a, b| a.load().total_cmp(&b.load()));
        let queries: f64 = members.iter().map(|member| member.now.queries).sum();
        let weights: f64 = members.iter().map(|member| member.weight).sum();
        if queries / (members.len() as f64) < self.min_queries() {
            return Vec::new();
        }
        // One busy resolver may load one server. The others are then not starved: they have what they had.
        let usual_load = match self.usual.minutes() {
            0 => queries / weights,
            _ => self.usual.usual_queries() / self.usual.servers.len() as f64,
        };
        let factor = self.settings.imbalance_factor;
        let peers_load = |position: usize| {
            let median = (members.len() - 1) / 2;
            members[if position <= median { median + 1 } else { median }].load()
        };
        let starved = |position: usize| {
            let load = members[position].load();
            load * factor <= peers_load(position) && load * factor.sqrt() <= usual_load
        };
        // The servers that take over from a starved one are not news.
        let any_starved = starved(0);
        let verdicts = members.iter().enumerate().map(|(position, member)| {
            let overloaded = !any_starved && member.load() >= factor * peers_load(position).max(usual_load);
            if !starved(position) && !overloaded {
                return (member.name, Verdict::Fine);
            }
            let due = member.weight / weights;
            let summary = format!(
                "{} takes {} of the queries at {}, where its part is {}.",
                member.name,
                if member.now.queries == 0.0 { "none".into() } else { percent(member.now.queries / queries) },
                self.name,
                percent(due)
            );
            let finding = self.finding((member.now.queries - due * queries).abs(), summary);
            let networks = if overloaded { busiest_networks(member.now) } else { Vec::new() };
            (member.name, Verdict::amiss(Finding { networks, ..finding }))
        });
        verdicts.collect()
    }
}
