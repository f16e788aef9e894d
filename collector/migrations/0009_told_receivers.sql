-- The receivers that have been told that an alert fired, and are yet to be told that it resolved.
CREATE TABLE told_receivers (
    alert    INTEGER NOT NULL REFERENCES alerts ON DELETE CASCADE,
    receiver INTEGER NOT NULL REFERENCES receivers ON DELETE CASCADE,
    PRIMARY KEY (alert, receiver)
) STRICT;

-- An alert that is marked as told was queued for each receiver that wants its severity.
INSERT INTO told_receivers (alert, receiver)
SELECT alerts.id, receivers.id FROM alerts, receivers
WHERE told = 1 AND (min_severity = 0 OR kind IN (
    'silent_location', 'traffic_drop', 'source_flood', 'servfail_rise', 'catchment_shift'
));
