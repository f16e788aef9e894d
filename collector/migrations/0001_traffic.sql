-- Times are Unix seconds. Blobs are described in docs/storage.md.

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT;

-- A row outlives its retirement, because stored traffic refers to its id.
CREATE TABLE locations (
    id       INTEGER PRIMARY KEY CHECK (id < 65536),
    name     TEXT NOT NULL UNIQUE,
    retired  INTEGER NOT NULL DEFAULT 0,
    -- Rises with every change, so that the scheduler sees changes made by another process.
    revision INTEGER NOT NULL DEFAULT 1,
    -- How to reach it, as JSON, and its credentials, encrypted.
    link     TEXT NOT NULL,
    secrets  BLOB NOT NULL,
    cursor   TEXT NOT NULL DEFAULT ''
) STRICT;

CREATE TABLE servers (
    id       INTEGER PRIMARY KEY CHECK (id < 65536),
    location INTEGER NOT NULL REFERENCES locations,
    name     TEXT NOT NULL,
    boot_id  BLOB,
    UNIQUE (location, name)
) STRICT;

CREATE TABLE anycast_labels (
    id             INTEGER PRIMARY KEY CHECK (id < 65536),
    label          TEXT NOT NULL UNIQUE,
    first_location INTEGER NOT NULL REFERENCES locations
) STRICT;

CREATE TABLE as_names (
    asn  INTEGER PRIMARY KEY,
    name TEXT NOT NULL
) STRICT;

-- The newest window taken from each run of a probe. It is kept when the windows have aged out.
CREATE TABLE boots (
    boot_id  BLOB PRIMARY KEY,
    sequence INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE parts (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    start     INTEGER NOT NULL,
    -- Not yet added to the rollups.
    pending   INTEGER NOT NULL,
    row_count INTEGER NOT NULL,
    summary   BLOB NOT NULL,
    facts     BLOB NOT NULL,
    as_names  BLOB NOT NULL
) STRICT;
CREATE INDEX parts_by_start ON parts (start);
CREATE INDEX pending_parts ON parts (start, row_count) WHERE pending = 1;

CREATE TABLE segments (
    id        INTEGER PRIMARY KEY,
    rollup    INTEGER NOT NULL,
    level     INTEGER NOT NULL,
    start     INTEGER NOT NULL,
    shard     INTEGER NOT NULL,
    -- Not yet added to the next level.
    pending   INTEGER NOT NULL,
    row_count INTEGER NOT NULL,
    data      BLOB NOT NULL
) STRICT;
CREATE INDEX segments_by_start ON segments (rollup, level, start, shard, row_count);
CREATE INDEX pending_segments ON segments (rollup, level, start, shard, row_count) WHERE pending = 1;

-- Each UTC day that has traffic.
CREATE TABLE days (
    start                INTEGER PRIMARY KEY,
    first_start          INTEGER NOT NULL,
    last_end             INTEGER NOT NULL,
    stored_at            INTEGER NOT NULL,
    -- Levels below these have aged out.
    finest_level         INTEGER NOT NULL DEFAULT 0,
    finest_client_level  INTEGER NOT NULL DEFAULT 0,
    -- The hours that have lost their clients altogether. Windows stored later may lie outside them.
    clientless_from      INTEGER NOT NULL DEFAULT 0,
    clientless_to        INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE client_sketches (
    day    INTEGER PRIMARY KEY,
    sketch BLOB NOT NULL
) STRICT;

-- The last day's RTT samples, from which the estimates are rebuilt at start.
CREATE TABLE rtt_samples (
    id        INTEGER PRIMARY KEY,
    start     INTEGER NOT NULL,
    stored_at INTEGER NOT NULL,
    facts     BLOB NOT NULL
) STRICT;
CREATE INDEX rtt_samples_by_age ON rtt_samples (stored_at);

CREATE TABLE events (
    id       INTEGER PRIMARY KEY AUTOINCREMENT,
    at       INTEGER NOT NULL,
    kind     TEXT NOT NULL,
    location INTEGER REFERENCES locations,
    server   TEXT,
    message  TEXT NOT NULL
) STRICT;
CREATE INDEX events_by_time ON events (at);
