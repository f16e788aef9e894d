//! Making packed rows smaller: the smallest fold into their prefix, and small prefixes into the overflow.

use catchment_protocol::window::ClientSketch;

use super::figures::Figures;
use super::packed::{Entry, Group, Packed, Packer};
use super::place::{HostBits, Place};
use crate::decode::address_of;

/// How much a row deserves its place. A source that used TCP cannot have been forged, and has an RTT.
#[inline(always)]
pub fn weight(queries: u64, used_tcp: bool) -> u64 {
    queries.saturating_add(2 * u64::from(used_tcp))
}

/// Responses count where they outnumber the queries, as in a capture of one direction.
fn weight_of(Figures { counts, answers }: &Figures) -> u64 {
    weight(counts.queries.max(answers.responses), counts.tcp_queries | counts.rtt.samples != 0)
}

/// One pass, in which every row lighter than `threshold` folds.
struct Pass<'a> {
    threshold: u64,
    /// The width of the rows that are clients' own.
    truncated: HostBits,
    sketch: &'a mut ClientSketch,
    folded_queries: u64,
    packer: Packer,
    prefix: Group,
    overflow: Vec<Figures>,
}

impl Pass<'_> {
    fn add(&mut self, entry: Entry) {
        let prefix = entry.place.folded();
        if self.prefix.ends_before(prefix) {
            self.close_prefix();
        }
        if entry.place != prefix {
            if weight_of(&entry.figures) >= self.threshold {
                return self.packer.push(&entry);
            }
            self.note(&entry);
        }
        self.prefix.add(Entry { place: prefix, ..entry });
    }

    fn close_prefix(&mut self) {
        while let Some(entry) = self.prefix.0.pop() {
            if entry.place != Place::OVERFLOW && weight_of(&entry.figures) >= self.threshold {
                self.packer.push(&entry);
                continue;
            }
            self.note(&entry);
            let label = usize::from(entry.label);
            self.overflow.resize(self.overflow.len().max(label + 1), Figures::default());
            self.overflow[label].merge(&entry.figures);
        }
    }

    fn note(&mut self, Entry { place, figures: Figures { counts, .. }, .. }: &Entry) {
        if place.host_bits == self.truncated.of(place.is_ipv6()) {
            self.folded_queries += counts.queries;
        }
        if place.is_client() && counts.queries > 0 {
            self.sketch.insert(address_of(place.last, place.is_ipv6()));
        }
    }
}

/// Folds the lightest rows. Gives what is left and the queries that lost their own row, or `None` if only
/// overflow rows remain.
pub fn fold_lightest(rows: &Packed, truncated: HostBits, sketch: &mut ClientSketch) -> Option<(Packed, u64)> {
    // Each pass takes at least an eighth of the rows, so that few passes are needed.
    let mut by_class = [0usize; 2 * u64::BITS as usize + 2];
    for entry in rows.iter().filter(|entry| entry.place != Place::OVERFLOW) {
        by_class[class(weight_of(&entry.figures))] += 1;
    }
    let wanted = by_class.iter().sum::<usize>().div_ceil(8).max(1);
    let mut taken = by_class.iter().scan(0, |sum, rows| {
        *sum += rows;
        Some(*sum)
    });
    let heaviest_class = taken.position(|sum| sum >= wanted)?;
    let (packer, prefix, overflow) = Default::default();
    let threshold = class_start(heaviest_class + 1);
    let mut pass = Pass { threshold, truncated, sketch, folded_queries: 0, packer, prefix, overflow };
    rows.iter().for_each(|entry| pass.add(entry));
    pass.close_prefix();
    Entry::overflow_rows(&pass.overflow).for_each(|entry| pass.packer.push(&entry));
    Some((pass.packer.finish(rows.meter()), pass.folded_queries))
}

/// Two classes for each power of two: 0, 1, 2, 3, 4 to 5, 6 to 7, 8 to 11 and so on.
fn class(weight: u64) -> usize {
    match weight.min(1 << 62) {
        small @ 0..4 => small as usize,
        weight => 2 * weight.ilog2() as usize + (weight >> (weight.ilog2() - 1) & 1) as usize,
    }
}

fn class_start(class: usize) -> u64 {
    if class < 4 { class as u64 } else { (2 + class as u64 % 2) << (class / 2 - 1) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_weight_lies_within_its_class() {
        for weight in (0..5000).chain([1 << 40, 1 << 62]) {
            assert!(
                (class_start(class(weight))..class_start(class(weight) + 1)).contains(&weight),
                "{weight}"
            );
        }
    }
}
