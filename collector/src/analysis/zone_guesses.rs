//! The zones that a server seems to serve, judged by samples of its answers.

use std::collections::{BTreeMap, BTreeSet};

use catchment_protocol::window::Estimate;
use catchment_protocol::zone::{ZoneName, suffix};

use crate::Result;
use crate::storage::Storage;
use crate::traffic::{Field, Inquiry, Value};

const MAX_NAMES: usize = 5_000;
const MAX_GUESSES: usize = 50;
/// A second-level name with this many domains is a registry's, as `co.uk` is. They must be delegated and have
/// hosts, or stand beside a name that is missing.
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
    let mut found = inquiry.by(&[], &[Field::Name, Field::Qtype, Field::ResponseFlags]).top(MAX_NAMES);
    found.add(Field::Rcode, "NOERROR")?;
    let mut missing = inquiry.by(&[], &[Field::Name]).top(MAX_NAMES);
    missing.add(Field::Rcode, "NXDOMAIN")?;
    let (found, missing) =
        tokio::try_join!(store.traffic.breakdown(&found), store.traffic.breakdown(&missing))?;
    let missing = Vec::from_iter(missing.rows.iter().map(|row| Field::Name.text(row.keys.get(Field::Name))));
    let rows = found.rows;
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
    let guesses = guess(&Vec::from_iter(served), &missing).into_iter();
    Ok(guesses.map(|(zone, estimate)| Guess { zone, estimate, heaviest }).collect())
}

/// A referral comes from a zone above its name, and an answer from the zone that the name is in. Only
/// a server that has a name's parent can say that the name is `missing`.
fn guess(served: &[Served], missing: &[String]) -> Vec<(ZoneName, Estimate)> {
    let parents = BTreeSet::from_iter(missing.iter().filter_map(|name| Some(name.split_once('.')?.1)));
    let (mut domains, mut tlds, mut apexes) =
        (BTreeMap::<_, BTreeSet<_>>::new(), BTreeSet::new(), BTreeSet::new());
    for Served { name, qtype, is_authoritative, .. } in served {
        let [tld, second, third] = [1, 2, 3].map(|labels| suffix(name, labels));
        if !is_authoritative {
            tlds.insert(tld);
        } else if [SOA, DNSKEY].contains(qtype) {
            apexes.insert(&**name);
        }
        if parents.contains(tld) {
            apexes.insert(tld);
        }
        let is_domain =
            if *is_authoritative { third != second && parents.contains(second) } else { third != name };
        if is_domain {
            domains.entry(second).or_default().insert(third);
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

    fn guessed(names: impl IntoIterator<Item = (String, u64, bool)>, missing: &[&str]) -> Vec<String> {
        let served = names.into_iter().map(|(name, qtype, is_authoritative)| Served {
            name,
            qtype,
            is_authoritative,
            ..Served::default()
        });
        let missing = Vec::from_iter(missing.iter().map(|name| name.to_string()));
        guess(&Vec::from_iter(served), &missing).iter().map(|(zone, _)| zone.to_string()).collect()
    }

    #[test]
    fn referrals_suggest_a_registrys_zones_and_not_the_victim_of_random_names() {
        let names = (0..9)
            .flat_map(|n| [format!("www.d{n}.co.cc."), format!("r{n}.victim.cc."), format!("www.d{n}.cc.")]);
        let with_ds = names.map(|name| (name, 1, false)).chain([("d1.cc.".into(), DS, true)]);
        assert_eq!(guessed(with_ds, &["x.victim.cc."]), ["cc.", "co.cc."]);
        assert_eq!(guessed((0..40).map(|n| (format!("a.tld{n}."), 1, false)), &[]), ["."]);
    }

    #[test]
    fn missing_names_tell_a_registry_that_answers_for_its_domains_from_a_host_of_many_zones() {
        let names = || {
            let names =
                (0..9).flat_map(|n| ["example", "co.example", "test"].map(|zone| format!("d{n}.{zone}.")));
            names.flat_map(|name| [(name.clone(), 1, true), (name, SOA, true)])
        };
        let missing = ["x.example.", "x.co.example.", "x.test.", "x.d1.example."];
        assert_eq!(guessed(names(), &missing), ["co.example.", "example.", "test."]);
        assert_eq!(guessed(names(), &["x.d1.example."]).len(), 27);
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
        assert_eq!(guessed(names.map(|(name, qtype)| (name.into(), qtype, true)), &[]), expected);
    }
}
