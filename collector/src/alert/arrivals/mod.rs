//! Deciding when a minute is complete enough to judge, and who is left out. No I/O.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::clocks::FleetClock;
use super::rules::Judging;
use crate::pull::{LocationStatus, ServerStatus};
use crate::time::{HOUR_S, MINUTE_S, floor};

/// A location that has been failing is asked again within this time.
const RETRY_S: i64 = 30;
/// A backlog that has not gained on the clock for this long goes on without whoever holds it up.
const STUCK_S: i64 = 5 * MINUTE_S;
/// A server whose windows have come too late for this long is not merely catching up.
const LATE_S: i64 = 2 * MINUTE_S;

/// The locations that are not retired, as they are now.
pub(super) struct Sources {
    pub locations: Vec<LocationStatus>,
    pub clock: FleetClock,
    pub pulling: bool,
    /// How long a server may be quiet before it is given up.
    pub patience_s: i64,
}

impl Sources {
    pub fn is_too_far_off(&self, location: u16, server: &str) -> bool {
        let location = self.locations.iter().find(|each| each.id == location);
        location.and_then(|each| each.servers.get(server)).is_some_and(|it| self.clock.is_too_far_off(it))
    }

    fn is_starting(&self, location: &LocationStatus) -> bool {
        self.pulling && location.last_success.is_none() && location.error.is_none()
    }
}

/// How far one server's windows have come.
#[derive(Debug, Default)]
struct Feed {
    end: i64,
    heard_at: i64,
    /// Its last window ended before the minutes that are judged next.
    is_behind: bool,
    /// Since when all its windows have come after their minute was judged, and the start of the earliest.
    late: Option<(i64, i64)>,
}

/// The wait for one minute. Times are by the collector's clock.
#[derive(Debug, Clone, Copy)]
struct Wait {
    minute: i64,
    since: i64,
    asked_at: i64,
    /// In a backlog, the least that judging has lagged, and when.
    backlog: Option<(i64, i64)>,
}

/// A server by its location's id and its name, or without a name all servers that are not known yet.
type Source = (u16, Option<String>);

#[derive(Debug, Default)]
pub(super) struct Arrivals {
    feeds: BTreeMap<u16, BTreeMap<String, Feed>>,
    /// These hold up no minute until they have caught up, or another backlog begins.
    given_up: BTreeSet<Source>,
    wait: Option<Wait>,
}

impl Arrivals {
    /// Notes a stored window.
    pub fn note(&mut self, location: u16, server: &str, window: Range<i64>, until: Option<i64>, now: i64) {
        let feed = self.feeds.entry(location).or_default().entry(server.into()).or_default();
        let goes_on = now.abs_diff(feed.heard_at) <= (LATE_S + MINUTE_S) as u64;
        let (since, earliest) = feed.late.filter(|_| goes_on).unwrap_or((now, window.start));
        *feed = Feed {
            end: window.end,
            heard_at: now,
            is_behind: until.is_some_and(|until| window.end < until),
            late: until.filter(|&until| window.start < until).map(|_| (since, earliest.min(window.start))),
        };
        if !feed.is_behind {
            self.given_up.remove(&(location, Some(server.into())));
        }
    }

    /// Whether to judge the minute at `start` now. Whoever is missing then is a gap.
    pub fn release(&mut self, start: i64, sources: &Sources, now: i64) -> bool {
        let (end, patience_s) = (start + MINUTE_S, sources.patience_s);
        if sources.clock.at(now) < end {
            return false;
        }
        let lag_s = sources.clock.at(now) - sources.clock.slowest_s - end;
        let wait = self.wait_for(start, lag_s, patience_s, now);
        let waited_s = lag_s.min(now - wait.since);
        let in_backlog = wait.backlog.is_some();
        let is_stuck =
            lag_s > STUCK_S && wait.backlog.is_some_and(|(_, at)| now - at >= STUCK_S + patience_s);

        let mut missing = Vec::new();
        for location in &sources.locations {
            for (server, feed) in self.missing(location, end, sources) {
                let source = (location.id, server.cloned());
                // The present does not wait for one server's past.
                if self.given_up.contains(&source) || !in_backlog && feed.is_some_and(|feed| feed.is_behind) {
                    continue;
                }
                let quiet_s = feed.map_or(waited_s, |feed| waited_s.min((now - feed.heard_at).abs()));
                let may_deliver = match (in_backlog, location.error.is_some()) {
                    (true, false) => {
                        quiet_s < patience_s || location.catching_up || sources.is_starting(location)
                    }
                    (true, true) => quiet_s < patience_s + RETRY_S,
                    (false, _) => {
                        let failing_s = location.failing_since.map_or(0, |since| now - since.timestamp());
                        waited_s.max(failing_s) < patience_s
                    }
                };
                if may_deliver && !is_stuck {
                    return false;
                }
                missing.push(source);
            }
        }
        self.given_up.extend(missing);
        true
    }

    fn wait_for(&mut self, minute: i64, lag_s: i64, patience_s: i64, now: i64) -> Wait {
        // After a pause or a step of the clock, the time that has passed says nothing about the servers.
        let last = self.wait.filter(|wait| (0..STUCK_S + patience_s).contains(&(now - wait.asked_at)));
        let wait = match last {
            Some(last) if last.minute == minute => Wait { asked_at: now, ..last },
            _ => {
                let backlog = match last.and_then(|last| last.backlog) {
                    _ if lag_s <= patience_s => None,
                    Some((least_s, at)) if least_s <= lag_s => Some((least_s, at)),
                    Some(_) => Some((lag_s, now)),
                    None => {
                        // Whatever cut the collector off cut off everyone, so all get a new chance.
                        self.given_up.clear();
                        Some((lag_s, now))
                    }
                };
                Wait { minute, since: now, asked_at: now, backlog }
            }
        };
        *self.wait.insert(wait)
    }

    /// The servers of a location that may have more of the minute that ends at `end`.
    fn missing<'a>(
        &'a self,
        location: &'a LocationStatus,
        end: i64,
        sources: &Sources,
    ) -> Vec<(Option<&'a String>, Option<&'a Feed>)> {
        let feeds = self.feeds.get(&location.id);
        let mut servers: Vec<Option<&String>> = if location.last_success.is_some() {
            let judged = location.servers.iter().filter(|(_, server)| !sources.clock.is_too_far_off(server));
            judged.map(|(name, _)| Some(name)).collect()
        } else {
            feeds.into_iter().flat_map(BTreeMap::keys).map(Some).collect()
        };
        if location.last_success.is_none() && (servers.is_empty() || sources.is_starting(location)) {
            servers.push(None);
        }
        let with_feed = |server: Option<&'a String>| (server, server.and_then(|name| feeds?.get(name)));
        // Further parts of the same window may be on the next page.
        let lacks = |feed: &Feed| feed.end < end || (feed.end == end && location.catching_up);
        servers.into_iter().map(with_feed).filter(|(_, feed)| feed.is_none_or(lacks)).collect()
    }

    /// Where to go on from, if the minutes judged lie in the future and windows of the present have come.
    /// A clock alone is not enough: it may be the one that is wrong, and minutes would be judged twice.
    pub fn minute_to_return_to(&self, judged_until: i64, sources: &Sources, now: i64) -> Option<i64> {
        let present = sources.clock.at(now);
        if judged_until <= now.max(present) + MINUTE_S {
            return None;
        }
        let lately = present - HOUR_S..=present + MINUTE_S;
        let feeds = self.feeds.iter().flat_map(|(&location, feeds)| {
            feeds.iter().filter(move |(server, _)| !sources.is_too_far_off(location, server))
        });
        let late = feeds.filter(|(_, feed)| lately.contains(&feed.end)).filter_map(|(_, feed)| feed.late);
        late.map(|(_, earliest)| floor(earliest.max(*lately.start()), MINUTE_S)).min()
    }

    /// Whether the rules see the traffic of a server that answers.
    pub fn judging(
        &self,
        location: u16,
        name: &str,
        server: &ServerStatus,
        clock: FleetClock,
        now: i64,
    ) -> Judging {
        if clock.is_too_far_off(server) {
            return Judging::Not(clock.describe(server));
        }
        let feed = self.feeds.get(&location).and_then(|feeds| feeds.get(name));
        // The windows of an old capture are late by their nature.
        let is_live = |feed: &&Feed| {
            now.abs_diff(feed.heard_at) <= (LATE_S + MINUTE_S) as u64 && clock.at(now) - feed.end <= HOUR_S
        };
        match feed.filter(is_live).and_then(|feed| Some(feed.heard_at - feed.late?.0)) {
            None => Judging::InTime,
            Some(..LATE_S) => Judging::Unsure,
            Some(_) => Judging::Not("its windows come after their minutes have been judged".into()),
        }
    }
}
