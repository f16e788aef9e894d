-- What the rules remember, saved in the same transaction as the alerts that they gave.
CREATE TABLE alert_state (
    id           INTEGER PRIMARY KEY CHECK (id = 1),
    judged_until INTEGER,
    state        BLOB NOT NULL
) STRICT;

CREATE TABLE alerts (
    id          INTEGER PRIMARY KEY,
    kind        TEXT NOT NULL,
    started_at  INTEGER NOT NULL,
    resolved_at INTEGER,
    -- By the collector's clock, so that the alerts of an old capture do not age out at once.
    saved_at    INTEGER NOT NULL,
    -- What the receivers have been told: 0 nothing, 1 that it fired, 2 all that they ever will be.
    told        INTEGER NOT NULL DEFAULT 0,
    -- The whole alert, as JSON.
    body        TEXT NOT NULL
) STRICT;
CREATE INDEX firing_alerts ON alerts (id) WHERE resolved_at IS NULL;
CREATE INDEX untold_alerts ON alerts (id) WHERE told < 2;

CREATE TABLE silences (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    expires_at INTEGER NOT NULL,
    body       TEXT NOT NULL
) STRICT;

CREATE TABLE receivers (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    name         TEXT NOT NULL UNIQUE,
    -- Rises with every change, so that a failure under the old settings does not delay the new ones.
    revision     INTEGER NOT NULL DEFAULT 1,
    min_severity INTEGER NOT NULL,
    -- Encrypted, URL and all.
    settings     BLOB NOT NULL,
    delivered_at INTEGER,
    error        TEXT,
    failures     INTEGER NOT NULL DEFAULT 0,
    retry_at     INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE notifications (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    receiver  INTEGER NOT NULL REFERENCES receivers ON DELETE CASCADE,
    queued_at INTEGER NOT NULL,
    -- The alert as it was then, as JSON.
    body      TEXT NOT NULL
) STRICT;
CREATE INDEX notifications_by_receiver ON notifications (receiver, id);
