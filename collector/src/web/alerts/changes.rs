//! The changes that pages and the API both make, each with its line in the log of changes.

use crate::alert::{self, AlertSettings, Kind, NewSilence, Receiver, ReceiverSettings, Silence, THRESHOLDS};
use crate::web::Admin;
use crate::{Collector, Result, time};

pub(super) async fn configure(collector: &Collector, admin: &Admin, new: &AlertSettings) -> Result<()> {
    let old = alert::settings(&collector.store).await?;
    alert::configure(&collector.store, new).await?;
    let switched = Kind::ALL.into_iter().filter(|&kind| old.is_on(kind) != new.is_on(kind));
    let switched =
        switched.map(|kind| format!("{} {}", kind.name(), if new.is_on(kind) { "on" } else { "off" }));
    let values = THRESHOLDS.iter().map(|each| (each.name, (each.read)(&old), (each.read)(new)));
    let moved =
        values.filter(|(_, old, new)| old != new).map(|(name, old, new)| format!("{name} {old} to {new}"));
    let changes = Vec::from_iter(switched.chain(moved));
    if changes.is_empty() { Ok(()) } else { admin.record("alert_rules_changed", &changes.join(", ")).await }
}

pub(super) async fn add_silence(collector: &Collector, admin: &Admin, new: NewSilence) -> Result<Silence> {
    let silence = alert::add_silence(&collector.store, new, &admin.name, time::now()).await?;
    let until = time::rfc3339(silence.expires_at.timestamp());
    admin.record("silence_added", &format!("{}, until {until}", silence.scope())).await?;
    collector.alerts.recount(&collector.store).await?;
    Ok(silence)
}

pub(super) async fn end_silence(collector: &Collector, admin: &Admin, id: i64) -> Result<()> {
    let silence = alert::end_silence(&collector.store, id).await?;
    admin.record("silence_ended", &silence.scope()).await?;
    collector.alerts.recount(&collector.store).await
}

pub(super) async fn put_receiver(
    collector: &Collector,
    admin: &Admin,
    name: &str,
    settings: ReceiverSettings,
) -> Result<Receiver> {
    let receiver = alert::put_receiver(&collector.store, name, settings).await?;
    admin.record("receiver_saved", &format!("{name}, at {}", receiver.origin)).await?;
    Ok(receiver)
}

pub(super) async fn remove_receiver(collector: &Collector, admin: &Admin, name: &str) -> Result<()> {
    alert::remove_receiver(&collector.store, name).await?;
    admin.record("receiver_removed", name).await
}
