//! What counts as a move of traffic from one location to another. Reports and alerts share it.
//!
//! A network's split over the locations is compared between two periods, so their lengths and volumes
//! do not matter, and a steady split is no move.

use crate::model::Sums;

/// A location's share of a network has changed if it differs by this much...
const SHARE_CHANGE: f64 = 0.2;
/// ...or by this factor, which catches a small part of a worldwide network leaving a location...
const SHARE_FACTOR: f64 = 4.0;
/// ...and by more than this many standard errors of the counts.
const STANDARD_ERRORS: f64 = 4.0;
/// A network that grew or shrank this many times more than the typical one has had a surge.
const SURGE_FACTOR: f64 = 2.0;
/// In a surge, a location whose count kept within this factor of the expected one took no part.
const STEADY_FACTOR: f64 = 1.25;

/// Part of one network's traffic that another location now answers.
#[derive(Debug, Clone, PartialEq)]
pub struct Move<N, L> {
    pub network: N,
    pub from: L,
    pub to: L,
    /// The part of the network's traffic that moved, from 0 to 1.
    pub share: f64,
    /// That part of its queries in the later period.
    pub queries: u64,
    /// The network's traffic at `from` in the earlier period.
    pub before: Sums,
    /// The network's traffic at `to` in the later period.
    pub after: Sums,
}

/// The moves between two periods, the largest first.
///
/// A period is (network, location, sums) in any order, with repeats allowed. A network is an ASN, or
/// better an ASN in one country, since a worldwide network's split follows the sun. Leave out traffic
/// of unknown networks. A network that is absent from one period has not moved.
pub fn moves<N: Ord + Clone, L: Ord + Clone>(
    before: impl IntoIterator<Item = (N, L, Sums)>,
    after: impl IntoIterator<Item = (N, L, Sums)>,
) -> Vec<Move<N, L>> {
    let cells = cells(before, after);
    let networks = || cells.chunk_by(|a, b| a.network == b.network).filter_map(Split::new);
    let mut growths: Vec<_> = networks().map(|split| split.growth()).collect();
    if growths.is_empty() {
        return Vec::new();
    }
    let middle = growths.len() / 2;
    let typical_growth = *growths.select_nth_unstable_by(middle, f64::total_cmp).1;
    let mut moves: Vec<_> = networks().flat_map(|split| split.moves(typical_growth)).collect();
    moves.sort_by_key(|found| std::cmp::Reverse(found.queries));
    moves
}

/// One network at one location in both periods.
struct Cell<N, L> {
    network: N,
    location: L,
    before: Sums,
    after: Sums,
}

fn cells<N: Ord, L: Ord>(
    before: impl IntoIterator<Item = (N, L, Sums)>,
    after: impl IntoIterator<Item = (N, L, Sums)>,
) -> Vec<Cell<N, L>> {
    let none = Sums::default();
    let before =
        before.into_iter().map(|(network, location, before)| Cell { network, location, before, after: none });
    let after =
        after.into_iter().map(|(network, location, after)| Cell { network, location, before: none, after });
    let mut cells: Vec<_> = before.chain(after).collect();
    // Each period mostly comes sorted, and a stable sort then only joins the two.
    cells.sort_by(|a, b| (&a.network, &a.location).cmp(&(&b.network, &b.location)));
    cells.dedup_by(|repeat, kept| {
        let same = repeat.network == kept.network && repeat.location == kept.location;
        if same {
            kept.before.merge(&repeat.before);
            kept.after.merge(&repeat.after);
        }
        same
    });
    cells
}

/// A network that has traffic in both periods.
struct Split<'a, N, L> {
    cells: &'a [Cell<N, L>],
    queries_before: f64,
    queries_after: f64,
}

impl<'a, N: Clone, L: Clone> Split<'a, N, L> {
    fn new(cells: &'a [Cell<N, L>]) -> Option<Self> {
        let queries_before = cells.iter().map(|cell| cell.before.counts.queries as f64).sum();
        let queries_after = cells.iter().map(|cell| cell.after.counts.queries as f64).sum();
        (queries_before > 0.0 && queries_after > 0.0).then_some(Self { cells, queries_before, queries_after })
    }

    fn growth(&self) -> f64 {
        self.queries_after / self.queries_before
    }

    fn shares(&self, cell: &Cell<N, L>) -> (f64, f64) {
        (
            cell.before.counts.queries as f64 / self.queries_before,
            cell.after.counts.queries as f64 / self.queries_after,
        )
    }

    fn gain(&self, cell: &Cell<N, L>) -> f64 {
        let (before, after) = self.shares(cell);
        after - before
    }

    fn has_changed(&self, cell: &Cell<N, L>) -> bool {
        let (before, after) = self.shares(cell);
        let change = (after - before).abs();
        let pooled = (before * self.queries_before + after * self.queries_after)
            / (self.queries_before + self.queries_after);
        let variance = pooled * (1.0 - pooled) * (1.0 / self.queries_before + 1.0 / self.queries_after);
        // The margin keeps a change of exactly the threshold from being lost to rounding.
        let large = change >= SHARE_CHANGE - 1e-9 || before.max(after) >= SHARE_FACTOR * before.min(after);
        large && change > STANDARD_ERRORS * variance.sqrt()
    }

    /// A flood that starts or ends at one location changes every share, though nothing moves.
    fn is_bystander(&self, cell: &Cell<N, L>, typical_growth: f64) -> bool {
        let surge = self.growth() / typical_growth;
        let expected = cell.before.counts.queries as f64 * typical_growth;
        let found = cell.after.counts.queries as f64;
        if self.gain(cell) < 0.0 {
            surge >= SURGE_FACTOR && found * STEADY_FACTOR >= expected
        } else {
            surge * SURGE_FACTOR <= 1.0 && found <= expected * STEADY_FACTOR
        }
    }

    /// What each location lost is shared among those that gained, in proportion to their gains.
    fn moves(&self, typical_growth: f64) -> Vec<Move<N, L>> {
        if !self.cells.iter().any(|cell| self.has_changed(cell)) {
            return Vec::new();
        }
        let gained: f64 = self.cells.iter().map(|cell| self.gain(cell).max(0.0)).sum();
        let involved = || self.cells.iter().filter(|cell| !self.is_bystander(cell, typical_growth));
        let mut moves = Vec::new();
        for from in involved().filter(|cell| self.gain(cell) < 0.0) {
            for to in involved().filter(|cell| self.gain(cell) > 0.0) {
                let share = -self.gain(from) * self.gain(to) / gained;
                let queries = (share * self.queries_after).round() as u64;
                if queries > 0 && (self.has_changed(from) || self.has_changed(to)) {
                    moves.push(Move {
                        network: from.network.clone(),
                        from: from.location.clone(),
                        to: to.location.clone(),
                        share,
                        queries,
                        before: from.before,
                        after: to.after,
                    });
                }
            }
        }
        moves
    }
}
