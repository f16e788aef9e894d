//! What a narrowed page takes from samples.

use catchment_protocol::window::Estimate;

use super::counts::{Counts, whole_of};
use super::sent;
use super::tables::SHOWN;
use crate::Result;
use crate::storage::Storage;
use crate::traffic::Dimension::{Location, Time};
use crate::traffic::{Answer, Basis, BreakdownRow, Field, Inquiry};
use crate::web::{Page, Scope};

/// It is all from one reading.
pub(super) struct Sampled {
    pub whole: Estimate,
    pub error: f64,
    pub notes: Vec<String>,
    pub rankings: [Answer<BreakdownRow>; 4],
    pub domains: Answer<BreakdownRow>,
    pub names: Answer<BreakdownRow>,
    pub sent: Answer<BreakdownRow>,
    pub course: Answer<BreakdownRow>,
    pub course_of_times: Answer<BreakdownRow>,
    pub codes: Answer<BreakdownRow>,
    pub types: Answer<BreakdownRow>,
    pub times: Answer<BreakdownRow>,
}

impl Sampled {
    /// With `has_zone_sums`, what those give is not grouped.
    pub async fn ask(
        store: &Storage,
        page: &Page,
        scope: &Scope,
        all: &Inquiry,
        [networks, clients, servers, zones]: [&Inquiry; 4],
        has_zone_sums: bool,
    ) -> Result<Self> {
        let top = |id, field| all.by(&[], &[field]).top(page.row_limit(id, SHOWN));
        let lacking =
            |keys: &[_], field| if has_zone_sums { all.clone().top(0) } else { all.by(keys, &[field]) };
        let unless_exact =
            |inquiry: &Inquiry| if inquiry.fits(Basis::Zones) { all.clone().top(0) } else { inquiry.clone() };
        let [
            whole,
            networks,
            clients,
            servers,
            zones,
            domains,
            names,
            sent,
            course,
            course_of_times,
            codes,
            types,
            times,
        ] = store
            .traffic
            .breakdown_together([
                all,
                networks,
                clients,
                &unless_exact(servers),
                &unless_exact(zones),
                &top("domains", Field::Domain),
                &top("whole-names", Field::Name),
                &sent::inquiry(page, scope),
                &lacking(&[Time, Location], Field::Rcode),
                &lacking(&[Time], Field::ResponseTimeUs),
                &lacking(&[], Field::Rcode),
                &lacking(&[], Field::Qtype),
                &lacking(&[], Field::ResponseTimeUs),
            ])
            .await?;
        Ok(Self {
            whole: whole_of(&whole),
            error: whole.rows.first().map_or(0.0, |row| row.standard_error),
            notes: whole.notes,
            rankings: [networks, clients, servers, zones],
            domains,
            names,
            sent,
            course,
            course_of_times,
            codes,
            types,
            times,
        })
    }

    pub fn counts(&self, answer: &Answer<BreakdownRow>, field: Option<Field>) -> Counts {
        Counts::estimated(answer, field, &self.whole)
    }
}
