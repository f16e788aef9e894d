//! The zones that a server seems to serve, judged by samples of its answers.

use std::collections::{BTreeMap, BTreeSet};

use catchment_protocol::window::Estimate;
use catchment_protocol::zone::{ZoneName, suffix};

use crate::Result;
use crate::storage::Storage;
use crate::traffic::{Field, Inquiry, Value};

const MAX_NAMES: usize = 5_000;
const MAX_GUESSES: usize = 50;
/// A second-level name with this many delegated domains that have hosts is a registry's, as `co.uk` is.
const LEAST_DOMAINS: usize = 5;
/// A server that refers to this many top-level domains serves the root.
const LEAST_TLDS_OF_ROOT: usize = 30;
const AUTHORITATIVE: u64 = 0x0400;
const SOA: u64 = 6;
const DS: u64 = 43;
const DNSKEY: u64 = 48;

/// Some queries for one name that got NOERROR.
#[derive(Default)]
struct Served {
    name: String,
    qtype: u64,
    is_authoritative: bool,
    estimate: Estimate,
}

pub(crate) struct Guess {
    pub zone: ZoneName,
    /// Of the queries that suggest it.
    pub estimate: Estimate,
    pub heaviest: u64,
}

/// The busiest first.
pub(crate) async fn ask(store: &Storage, inquiry: &Inquiry) -> Result<Vec<Guess>> {
    let mut inquiry = inquiry.by(&[], &[Field::Name, Field::Qtype, Field::ResponseFlags]).top(MAX_NAMES);
    inquiry.add(Field::Rcode, "NOERROR")?;
    let rows = store.traffic.breakdown(&inquiry).await?.rows;
    let served = rows.iter().filter_map(|row| {
        match [Field::Name, Field::Qtype, Field::ResponseFlags].map(|field| row.keys.get(field)) {
            [Value::Text(name), &Value::Number(qtype), &Value::Number(flags)] => Some(Served {
                name: name.clone(),
                qtype,
                is_authoritative: flags & AUTHORITATIVE != 0,
                estimate: row.estimate,
            }),
            _ => None,
        }
    });
    let heaviest = rows.iter().map(|row| row.heaviest).max().unwrap_or(0);
    let guesses = guess(&Vec::from_iter(served)).into_iter();
    Ok(guesses.map(|(zone, estimate)| Guess { zone, estimate, heaviest }).collect())
}

/// A referral comes from a zone above its name, and an answer from the zone that the name is in.
fn guess(served: &[Served]) -> Vec<(ZoneName, Estimate)> {
    let (mut domains, mut tlds, mut apexes) =
        (BTreeMap::<_, BTreeSet<_>>::new(), BTreeSet::new(), BTreeSet::new());
    for Served { name, qtype, is_authoritative, .. } in served {
        if !is_authoritative {
            tlds.insert(suffix(name, 1));
            if suffix(name, 3) != name {
                domains.entry(suffix(name, 2)).or_default().insert(suffix(name, 3));
            }
        } else if [SOA, DNSKEY].contains(qtype) {
            apexes.insert(&**name);
        }
    }
    let mut sums = BTreeMap::<&str, Estimate>::new();
    for Served { name, qtype, is_authoritative, estimate } in served {
        let [tld, second] = [1, 2].map(|labels| suffix(name, labels));
        let apex = (1..=u8::MAX)
            .map(|labels| suffix(name, labels))
            .take(name.matches('.').count())
            .find(|above| apexes.contains(above));
        let zone = match apex {
            _ if tlds.len() >= LEAST_TLDS_OF_ROOT => ".",
            _ if domains.get(second).is_some_and(|domains| domains.len() >= LEAST_DOMAINS)
                && tld != "arpa." =>
            {
                second
            }
            Some(apex) => apex,
            // A reverse zone is mostly the parent of the names that are asked for.
            None if tld == "arpa." => name.split_once('.').map_or(tld, |(_, parent)| parent),
            None if !is_authoritative || *qtype == DS || tlds.contains(tld) => tld,
            None => second,
        };
        sums.entry(zone).or_default().merge(estimate);
    }
    let mut guesses =
        Vec::from_iter(sums.into_iter().filter_map(|(zone, estimate)| Some((zone.parse().ok()?, estimate))));
    guesses.sort_by_key(|(_, estimate)| std::cmp::Reverse(estimate.queries));
    guesses.truncate(MAX_GUESSES);
    guesses
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guessed(names: impl IntoIterator<Item = (String, u64, bool)>) -> Vec<String> {
        let served = names.into_iter().map(|(name, qtype, is_authoritative)| Served {
            name,
            qtype,
            is_authoritative,
            ..Served::default()
        });
        guess(&Vec::from_iter(served)).iter().map(|(zone, _)| zone.to_string()).collect()
    }

    #[test]
    fn referrals_suggest_a_registrys_zones_and_not_the_victim_of_random_names() {
        let names = (0..9)
            .flat_map(|n| [format!("www.d{n}.co.cc."), format!("r{n}.victim.cc."), format!("www.d{n}.cc.")]);
        let with_ds = names.map(|name| (name, 1, false)).chain([("d1.cc.".into(), DS, true)]);
        assert_eq!(guessed(with_ds), ["cc.", "co.cc."]);
        assert_eq!(guessed((0..40).map(|n| (format!("a.tld{n}."), 1, false))), ["."]);
    }

    #[test]
    fn answers_suggest_a_hosts_zones_and_no_name_that_cannot_be_one() {
        let names = [
            ("www.shop.example.", 1),
            ("bank.co.test.", SOA),
            ("www.bank.co.test.", 1),
            ("7.2.0.192.in-addr.arpa.", 12),
            ("a\\032b.test.", 1),
        ];
        let expected = ["2.0.192.in-addr.arpa.", "bank.co.test.", "shop.example."];
        assert_eq!(guessed(names.map(|(name, qtype)| (name.into(), qtype, true))), expected);
    }
}
