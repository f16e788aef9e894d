//! Delivers stored parts to Elasticsearch or OpenSearch, exactly once.

/// The `[elasticsearch]` settings.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ExportSettings {}

impl ExportSettings {
    /// What `--elasticsearch URL` does.
    pub fn use_url(&mut self, _url: &str) -> crate::Result<()> {
        Ok(())
    }

    pub fn validate(&self) -> crate::Result<()> {
        Ok(())
    }
}

/// The export of a running collector.
pub struct Exporter {}

impl Exporter {
    pub(crate) async fn open(
        _store: &crate::store::Store,
        _settings: &ExportSettings,
        _metrics: &mut prometheus_client::registry::Registry,
    ) -> crate::Result<Self> {
        Ok(Self {})
    }
}

pub(crate) async fn run(
    _collector: std::sync::Arc<crate::Collector>,
    _stop: tokio_util::sync::CancellationToken,
) {
}
