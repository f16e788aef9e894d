//! The filters of a page on what was asked and answered, and the links that add one.

use catchment_protocol::zone::{FOLDED, OTHER};

use super::scope::is_key_filter;
use super::{Cell, Scope};
use crate::Result;
use crate::traffic::{Field, Inquiry};

/// The pages that keep their subject when they are narrowed.
const SUBJECTS: [&str; 6] = ["/location", "/asn", "/country", "/client", "/zone", "/domain"];

/// Pages take a prefix as `client`.
fn is_field(name: &str) -> bool {
    Field::named(name).is_some_and(|field| field != Field::Prefix)
}

impl Scope {
    /// This scope with the filters on fields too. Other pages neither show them nor pass them on.
    pub fn with_fields(mut self) -> Result<Self> {
        let fields = Inquiry::from_parameters(self.page.pairs().filter(|(name, _)| is_field(name)))?;
        self.fields = Some(fields);
        Ok(self)
    }

    pub fn has_field_filters(&self) -> bool {
        self.fields.is_some() && self.page.pairs().any(|(name, _)| is_field(name))
    }

    pub(super) fn is_filter(&self, name: &str) -> bool {
        is_key_filter(name) || (self.fields.is_some() && is_field(name))
    }

    /// The total of the range, under all filters.
    pub fn inquiry(&self) -> Inquiry {
        let mut inquiry = self.fields.clone().unwrap_or_default();
        (inquiry.question, inquiry.is_quick) = (self.question(), true);
        inquiry
    }

    /// The page of a zone or a domain, or else this one with one more filter.
    pub fn narrowed(&self, field: Field, value: &str) -> String {
        let path = match field {
            Field::Zone => "/zone",
            Field::Domain => "/domain",
            _ => SUBJECTS.into_iter().find(|path| *path == self.page.path).unwrap_or("/"),
        };
        self.link_with(path, &[(field.name(), value)])
    }

    /// A value as [`Field::text`] writes it, linked to the page that is narrowed to it.
    pub fn field_cell(&self, field: Field, value: &str) -> Cell {
        let cell = Cell::text(value).link(self.narrowed(field, value)).csv(value);
        match (field, value) {
            (Field::Rcode, "none") => cell.detail("unanswered"),
            (Field::Zone, OTHER) => cell.detail("under no zone"),
            (Field::Zone, FOLDED) => cell.detail("small zones"),
            (Field::Zone | Field::Domain | Field::Name, _) => cell.class("mono wrap queried"),
            _ => cell,
        }
    }
}
