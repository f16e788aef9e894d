//! Giving a window's anycast labels their ids. No window is lost for a label.

use std::collections::HashMap;

use anyhow::Context;
use catchment_protocol::anycast::OTHER;
use catchment_protocol::window::AnsweredWindow;

use crate::Result;
use crate::traffic::Traffic;

/// The labels of one location's page.
#[derive(Default)]
pub(super) struct Labels {
    ids: HashMap<String, u16>,
}

impl Labels {
    /// The ids by position in a valid window's `anycasts`, with 0 for those that nothing uses. The traffic of
    /// labels beyond the server's share moves to `other4` and `other6`, and the first such label comes back too.
    pub async fn resolve(
        &mut self,
        traffic: &Traffic,
        location: u16,
        server: u16,
        AnsweredWindow { window, answers, .. }: &mut AnsweredWindow,
    ) -> Result<(Vec<u16>, Option<String>)> {
        let (mut ids, mut first_folded) = (vec![0; window.anycasts.len()], None);
        let of_zones = answers.iter().flat_map(|answers| &answers.zones).map(|row| row.anycast);
        let of_samples =
            answers.iter().flat_map(|answers| answers.samples.iter().flatten()).map(|one| one.anycast);
        let mut used =
            Vec::from_iter(window.rows.iter().map(|row| row.anycast).chain(of_zones).chain(of_samples));
        used.dedup();
        for position in used.into_iter().map(usize::from) {
            if ids[position] != 0 {
                continue;
            }
            let label = &mut window.anycasts[position];
            let mut id = self.id(traffic, location, server, label).await?;
            if id.is_none() {
                let other = format!("{OTHER}{}", if label.ends_with('6') { 6 } else { 4 });
                first_folded.get_or_insert(std::mem::replace(label, other));
                id = self.id(traffic, location, server, label).await?;
            }
            ids[position] = id.context("no id is left for other traffic")?;
        }
        Ok((ids, first_folded))
    }

    async fn id(
        &mut self,
        traffic: &Traffic,
        location: u16,
        server: u16,
        label: &str,
    ) -> Result<Option<u16>> {
        if let Some(&id) = self.ids.get(label) {
            return Ok(Some(id));
        }
        let id = traffic.anycast_id(location, server, label).await?;
        self.ids.extend(id.map(|id| (label.to_owned(), id)));
        Ok(id)
    }
}
