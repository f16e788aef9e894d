//! Every client's row as CSV, for notebooks and spreadsheets.

use std::io::Write;

use anyhow::Context;
use catchment_protocol::anycast::split_label;
use tokio_util::sync::CancellationToken;

use super::figures::public_asn;
use super::scan::{Scan, Sink};
use super::sheet::inert;
use crate::Result;
use crate::enrich::Country;
use crate::query::Question;
use crate::store::block::{Fact, FactSet};
use crate::store::cube::Fields;
use crate::store::{Catalog, Store, compute};

const COLUMNS: &str =
    "server,ipv,asn,country_code,region,sub_region,country_name,src,anycast,cnt,rtt_mean,rtt_count";
/// Beyond this many rows in memory they are written out, and a client may then have several.
const MAX_HELD_ROWS: usize = 800_000;
const CANNOT_WRITE: &str = "cannot write the rows";

/// Writes one row for each server, client and anycast, in bounded memory however many there are. Traffic
/// whose client was folded away or has aged out has a prefix or nothing as `src`, so `cnt` adds up to
/// the true total. Dropping the future stops the work at the next block.
pub async fn write_csv<W: Write + Send + 'static>(store: &Store, question: &Question, out: W) -> Result<W> {
    let kept =
        Fields { client: true, asn: true, country: true, server: true, anycast: true, rtt_band: false };
    let mut scan = Scan::new(store, question, kept).await?;
    let abandoned = CancellationToken::new();
    let _on_drop = abandoned.clone().drop_guard();
    compute(async move {
        let mut rows = Rows {
            abandoned,
            catalog: scan.catalog.clone(),
            out: csv::WriterBuilder::new().has_headers(false).from_writer(out),
        };
        rows.out.write_record(COLUMNS.split(',')).context(CANNOT_WRITE)?;
        let rest = scan.run(&mut rows).await?;
        rows.write(rest.into_facts())?;
        Ok(rows.out.into_inner().map_err(csv::IntoInnerError::into_error).context(CANNOT_WRITE)?)
    })
    .await
}

struct Rows<W: Write> {
    abandoned: CancellationToken,
    catalog: Catalog,
    out: csv::Writer<W>,
}

impl<W: Write> Sink for Rows<W> {
    fn relieve(&mut self, sums: &mut FactSet, is_final: bool) -> Result<()> {
        if self.abandoned.is_cancelled() {
            return Err(anyhow::anyhow!("nobody waits for the rows").into());
        }
        let is_full = sums.len() > MAX_HELD_ROWS;
        if !is_full && !is_final {
            return Ok(());
        }
        let facts = std::mem::take(sums).into_facts().into_iter();
        let (done, open): (Vec<_>, Vec<_>) = facts.partition(|fact| is_full || fact.key.client.is_kept());
        *sums = open.into_iter().collect();
        self.write(done)
    }
}

impl<W: Write> Rows<W> {
    fn write(&mut self, mut facts: Vec<Fact>) -> Result<()> {
        facts.sort_unstable_by_key(|fact| fact.key);
        for Fact { key, sums } in facts {
            let server = self.catalog.servers.get(&key.server).map_or("", |(_, name)| name);
            let anycast = self.catalog.anycasts.get(&key.anycast).map_or("", String::as_str);
            let country = Country::from_bits(key.country);
            let record = (
                inert(server),
                split_label(anycast).map(|(_, version)| version),
                public_asn(key.asn),
                country.as_ref().map(Country::code),
                country.and_then(Country::region),
                country.and_then(Country::subregion),
                country.and_then(Country::name),
                key.client.is_kept().then(|| key.client.source().to_string()),
                inert(anycast),
                sums.counts.queries,
                sums.rtt_mean_ms().map(|mean_ms| format!("{:.6}", mean_ms / 1000.0)),
                sums.counts.rtt.samples,
            );
            self.out.serialize(record).context(CANNOT_WRITE)?;
        }
        Ok(())
    }
}
