//! A map from addresses to numbers, flattened into sorted ranges so that a lookup touches little memory.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;

/// The leading bits of an address that select the ranges to search.
const INDEX_BITS: u32 = 16;
/// RFC 3056: the 32 bits after this prefix are an IPv4 address.
const SIX_TO_FOUR: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0x2002, 0, 0, 0, 0, 0, 0, 0), 16);
/// RFC 6052: so are those after the well-known prefix of NAT64.
const NAT64: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0), 96);

/// An address of one family, as a number.
trait Bits: Copy + Ord {
    const ZERO: Self;
    fn successor(self) -> Option<Self>;
    fn leading(self) -> usize;
}

macro_rules! bits {
    ($($number:ty),*) => {$(
        impl Bits for $number {
            const ZERO: Self = 0;

            fn successor(self) -> Option<Self> {
                self.checked_add(1)
            }

            fn leading(self) -> usize {
                (self >> (Self::BITS - INDEX_BITS)) as usize
            }
        }
    )*};
}
bits!(u32, u128);

#[derive(Clone, Copy)]
struct Span<B> {
    first: B,
    last: B,
    value: u32,
}

/// Collects ranges in any order. Where they nest, the innermost wins.
#[derive(Default)]
pub struct RangesBuilder {
    ipv4: Vec<Span<u32>>,
    ipv6: Vec<Span<u128>>,
}

impl RangesBuilder {
    /// Returns false, and adds nothing, if the two addresses make no range.
    pub fn add(&mut self, first: IpAddr, last: IpAddr, value: u32) -> bool {
        match (first, last) {
            (IpAddr::V4(first), IpAddr::V4(last)) if first <= last => {
                self.ipv4.push(Span { first: first.to_bits(), last: last.to_bits(), value });
            }
            (IpAddr::V6(first), IpAddr::V6(last)) if first <= last => {
                self.ipv6.push(Span { first: first.to_bits(), last: last.to_bits(), value });
            }
            _ => return false,
        }
        true
    }

    /// Like `add`, for ranges that never overlap: neighbours of one value then take no extra memory.
    pub fn add_disjoint(&mut self, first: IpAddr, last: IpAddr, value: u32) {
        if value != 0 && self.add(first, last, value) {
            if first.is_ipv4() { join_last_two(&mut self.ipv4) } else { join_last_two(&mut self.ipv6) }
        }
    }

    pub fn build(self) -> Ranges {
        Ranges { ipv4: Family::new(self.ipv4), ipv6: Family::new(self.ipv6) }
    }
}

fn join_last_two<B: Bits>(spans: &mut Vec<Span<B>>) {
    if let [.., before, after] = &mut spans[..]
        && before.value == after.value
        && before.last.successor() == Some(after.first)
    {
        before.last = after.last;
        spans.pop();
    }
}

/// The value of every address; 0 means that there is none.
pub struct Ranges {
    ipv4: Family<u32>,
    ipv6: Family<u128>,
}

impl Ranges {
    pub fn get(&self, address: IpAddr) -> u32 {
        match address.to_canonical() {
            IpAddr::V4(address) => self.ipv4.get(address.to_bits()),
            IpAddr::V6(address) if NAT64.contains(&address) => self.ipv4.get(address.to_bits() as u32),
            IpAddr::V6(address) => match self.ipv6.get(address.to_bits()) {
                0 if SIX_TO_FOUR.contains(&address) => {
                    self.get(Ipv4Addr::from_bits((address.to_bits() >> 80) as u32).into())
                }
                value => value,
            },
        }
    }

    /// How many ranges have a value.
    pub fn count(&self) -> usize {
        self.ipv4.values.iter().chain(&self.ipv6.values).filter(|&&value| value != 0).count()
    }
}

/// `values[i]` holds from `starts[i]` until the next start. The first start is 0.
struct Family<B> {
    starts: Vec<B>,
    values: Vec<u32>,
    /// For each value of the leading bits, how many starts lie before it.
    index: Vec<u32>,
}

impl<B: Bits> Family<B> {
    fn new(mut spans: Vec<Span<B>>) -> Self {
        spans.sort_by_key(|span| (span.first, Reverse(span.last)));
        let mut family = Self { starts: vec![B::ZERO], values: vec![0], index: Vec::new() };
        let mut open = Vec::new();
        for span in spans {
            family.close(&mut open, Some(span.first));
            family.mark(span.first, span.value);
            open.push(span);
        }
        family.close(&mut open, None);
        family.starts.shrink_to_fit();
        family.values.shrink_to_fit();
        let before = |leading| family.starts.partition_point(|start| start.leading() < leading) as u32;
        family.index = (0..=1 << INDEX_BITS).map(before).collect();
        family
    }

    /// Ends the open spans that stop before `next`, and resumes whichever span lies around each.
    fn close(&mut self, open: &mut Vec<Span<B>>, next: Option<B>) {
        while let Some(ended) = open.pop_if(|span| next.is_none_or(|next| span.last < next)) {
            while open.pop_if(|outer| outer.last <= ended.last).is_some() {}
            if let Some(after) = ended.last.successor() {
                self.mark(after, open.last().map_or(0, |outer| outer.value));
            }
        }
    }

    fn mark(&mut self, start: B, value: u32) {
        if self.starts.last() == Some(&start) {
            self.starts.pop();
            self.values.pop();
        }
        if self.values.last() != Some(&value) {
            self.starts.push(start);
            self.values.push(value);
        }
    }

    fn get(&self, address: B) -> u32 {
        let [from, to] = [0, 1].map(|step| self.index[address.leading() + step] as usize);
        self.values[from + self.starts[from..to].partition_point(|&start| start <= address) - 1]
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn ipv4(bits: u32) -> IpAddr {
        Ipv4Addr::from_bits(bits).into()
    }

    #[test]
    fn the_longest_prefix_wins_in_any_order() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(5);
        for _ in 0..10 {
            let mut builder = RangesBuilder::default();
            let prefixes: Vec<(u32, u32)> = (1..=60)
                .map(|value| {
                    let hosts = u32::MAX >> random.random_range(0..20);
                    let first = random.random::<u32>() & 0xc003_f000 & !hosts;
                    assert!(builder.add(ipv4(first), ipv4(first | hosts), value));
                    (first, first | hosts)
                })
                .collect();
            let ranges = builder.build();
            let edges =
                prefixes.iter().flat_map(|&(from, to)| [from.wrapping_sub(1), from, to, to.wrapping_add(1)]);
            for address in edges {
                let around =
                    prefixes.iter().zip(1..).filter(|((from, to), _)| (from..=to).contains(&&address));
                let longest = around.min_by_key(|&((from, to), value)| (to - from, Reverse(value)));
                assert_eq!(ranges.get(ipv4(address)), longest.map_or(0, |(_, value)| value));
            }
        }
    }

    #[test]
    fn an_ipv4_address_inside_an_ipv6_one_is_found() {
        let mut builder = RangesBuilder::default();
        builder.add_disjoint(ipv4(0xc000_0200), ipv4(0xc000_027f), 7);
        builder.add_disjoint(ipv4(0xc000_0280), ipv4(0xc000_02ff), 7);
        let ranges = builder.build();
        let found = ["::ffff:192.0.2.9", "2002:c000:2f0::1", "64:ff9b::192.0.2.9", "2001:db8::c000:209"];
        assert_eq!(found.map(|text| ranges.get(text.parse().unwrap())), [7, 7, 7, 0]);
        assert_eq!(ranges.count(), 1);
    }
}
