//! What the fuzz targets call. The tests replay the corpus in `fuzz/corpus` through the same functions.

use std::cell::RefCell;

use catchment_protocol::window::ZoneRow;
use catchment_protocol::zone::Zones;

use crate::budget::InputBudget;
use crate::capture::interfaces::parse_links;
use crate::capture::records::Records;
use crate::config::Config;
use crate::count::{ExchangeLimits, Exchanges, Meter, TallyLimits};
use crate::decode::{Cut, Decoder, FlowLimits, Frame, Link, NS_PER_S, Source, Tunnel};

const LINKS: [Link; 8] = [
    Link::Ethernet,
    Link::Ethernet,
    Link::Ethernet,
    Link::Ethernet,
    Link::Null,
    Link::Raw,
    Link::LinuxCooked,
    Link::LinuxCooked2,
];

thread_local! {
    /// Tables so small that a few frames overflow each of them.
    static COUNTER: RefCell<(Decoder, Exchanges)> = {
        let mut config = Config::default();
        config.settings.tunnels = vec![Tunnel::Gre, Tunnel::Erspan, Tunnel::Vxlan, Tunnel::Ipip];
        config.settings.zones = Zones::parse(["example", "a-long-name.of-a-zone.example"]).expect("names");
        let flows = FlowLimits { handshakes: 4, stream_bytes: 1, held_bytes: 12 << 10 };
        let budget = InputBudget {
            counters: 1,
            tally: TallyLimits { rows: 2, zone_cells: 8, samples: 2 },
            exchanges: ExchangeLimits { waiting: 8, suspects: 2 },
        };
        RefCell::new((Decoder::new(&config.settings, flows), crate::read::exchanges(&config, &budget)))
    };
}

/// Decodes and counts frames, checks that every message is in one row and one zone, and gives their number.
///
/// Each frame follows four bytes: its length, the bytes that the snap length cut, the seconds since the
/// frame before, and its link type.
pub fn frames(mut input: &[u8]) -> u64 {
    COUNTER.with_borrow_mut(|(decoder, exchanges)| {
        let mut time_ns = 0;
        while let Some((&[len, cut, seconds, link], rest)) = input.split_first_chunk() {
            let (kept, rest) = rest.split_at(usize::from(len).min(rest.len()));
            time_ns += u64::from(seconds) * NS_PER_S;
            let bytes = Cut::new(kept, kept.len() + usize::from(cut).pow(2));
            decoder.decode(Frame { time_ns, link: LINKS[usize::from(link) % LINKS.len()], bytes }, exchanges);
            input = rest;
        }
        decoder.finish(exchanges);
        let mut summary = exchanges.tally.take(&Meter::default());
        let (queries, responses) = (summary.stats.queries.total(), summary.stats.responses.total());
        loop {
            let (mut by_source, mut by_zone) = (crate::count::Figures::default(), ZoneRow::default());
            summary.rows.iter().for_each(|row| by_source.merge(&row.figures));
            summary.zones.iter().flat_map(|zones| zones.rows()).for_each(|row| by_zone.merge(&row));
            assert_eq!((by_source.counts.queries, by_source.answers.responses), (queries, responses));
            assert_eq!((by_zone.queries, by_zone.responses), (queries, responses));
            assert_eq!(by_zone.response_bytes, by_source.answers.response_bytes);
            if !summary.fold_lightest() && !summary.fold_zones() {
                return queries;
            }
        }
    })
}

/// Reads pcap or pcapng data, checks that reading it in two pieces is the same, and gives its frames' number.
pub fn capture_file(input: &[u8]) -> u64 {
    let [whole, halved] = [input.len(), input.len() / 2].map(|first_len| {
        let (mut records, mut frames) = (Records::default(), Vec::new());
        let mut visit =
            |frame: Frame<'_>| frames.push((frame.time_ns, frame.link, frame.bytes.kept.to_vec()));
        if let Ok(used) = records.read(&input[..first_len], &mut visit) {
            drop(records.read(&input[used..], &mut visit));
        }
        frames
    });
    assert_eq!(whole, halved);
    whole.len() as u64
}

/// Reads the kernel's list of interfaces, and gives their number.
pub fn interfaces(input: &[u8]) -> u64 {
    let mut interfaces = Vec::new();
    parse_links(input, &mut interfaces);
    interfaces.len() as u64
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_corpus_is_understood_and_damage_to_it_causes_no_panic() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let targets = [frames, capture_file, interfaces];
        for (name, target) in ["frames", "capture_file", "interfaces"].into_iter().zip(targets) {
            let files =
                fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/corpus").join(name)).unwrap();
            let inputs = Vec::from_iter(files.map(|file| fs::read(file.unwrap().path()).unwrap()));
            assert!(inputs.iter().map(|input| target(input)).sum::<u64>() > 0, "{name}");
            for input in inputs.iter().cycle().take(3000).filter(|input| !input.is_empty()) {
                let mut damaged = input.clone();
                (0..3).for_each(|_| damaged[random.random_range(0..input.len())] = random.random());
                target(&damaged);
            }
        }
    }
}
