//! Routes: how much each network sends from each country to each location. Most reports start here.

use super::Period;
use super::scan::{Scan, Sink};
use crate::enrich::Country;
use crate::query::Question;
use crate::store::block::{Fact, FactSet, Sums};
use crate::store::cube::Fields;
use crate::store::{Catalog, Store, compute};
use crate::{Error, Result};

const MAX_ROUTES: usize = 2_000_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Route {
    /// 0 if unknown.
    pub asn: u32,
    pub country: Option<Country>,
    /// An id in the catalog.
    pub location: u16,
    /// An id in the catalog, or 0 if anycasts are not told apart.
    pub anycast: u16,
    pub sums: Sums,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Routes {
    pub period: Period,
    pub catalog: Catalog,
    /// Sorted by ASN, country, location and anycast, each combination once.
    pub rows: Vec<Route>,
}

struct Bound;

impl Sink for Bound {
    fn relieve(&mut self, sums: &mut FactSet, _is_final: bool) -> Result<()> {
        let too_many =
            || Error::invalid("from", format!("this range has over {MAX_ROUTES} routes; shorten it"));
        if sums.len() > MAX_ROUTES { Err(too_many()) } else { Ok(()) }
    }
}

impl Routes {
    /// Reads the routes of a question's range and filter, and gives them to `analyse` off the threads
    /// that serve requests.
    pub(super) async fn analyse<T: Send + 'static>(
        store: &Store,
        question: &Question,
        by_anycast: bool,
        analyse: impl FnOnce(Self) -> T + Send + 'static,
    ) -> Result<T> {
        let kept = Fields { asn: true, country: true, anycast: by_anycast, ..Fields::default() };
        let mut scan = Scan::new(store, question, kept).await?;
        compute(async move {
            let facts = scan.run(&mut Bound).await?.into_facts().into_iter();
            let route = |Fact { key, sums }| Route {
                asn: key.asn,
                country: Country::from_bits(key.country),
                location: key.location,
                anycast: key.anycast,
                sums,
            };
            let mut rows: Vec<_> = facts.map(route).collect();
            rows.sort_unstable_by_key(|row| {
                (row.asn, row.country.map(Country::to_bits), row.location, row.anycast)
            });
            let routes = Self { period: scan.period.clone(), catalog: scan.catalog.clone(), rows };
            drop(scan);
            Ok(analyse(routes))
        })
        .await
    }

    /// The routes of each known network.
    pub(super) fn networks(&self) -> impl Iterator<Item = (u32, &[Route])> {
        let networks = self.rows.chunk_by(|a, b| a.asn == b.asn).map(|rows| (rows[0].asn, rows));
        networks.filter(|&(asn, _)| asn != 0)
    }

    pub(super) fn location(&self, id: u16) -> &str {
        self.catalog.locations.get(&id).map_or("", String::as_str)
    }
}

/// Adds up routes by a key, the busiest first.
pub(super) fn by<'a, K: Ord>(
    routes: impl IntoIterator<Item = &'a Route>,
    key: impl Fn(&Route) -> K,
) -> Vec<(K, Sums)> {
    let mut groups = std::collections::BTreeMap::<K, Sums>::new();
    routes.into_iter().for_each(|route| groups.entry(key(route)).or_default().merge(&route.sums));
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by_key(|(_, sums)| std::cmp::Reverse(sums.counts.queries));
    groups
}
