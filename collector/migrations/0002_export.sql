-- Parts that the cluster has not acknowledged.
CREATE TABLE outbox (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    part      INTEGER NOT NULL UNIQUE,
    -- Queued by "export again". Such a row has no blocks of its own, and waits for new parts.
    again     INTEGER NOT NULL,
    start     INTEGER NOT NULL,
    queued_at INTEGER NOT NULL,
    row_count INTEGER NOT NULL,
    bytes     INTEGER NOT NULL,
    -- A copy, because the part itself may age out while the cluster is down.
    summary   BLOB,
    facts     BLOB,
    as_names  BLOB
) STRICT;
CREATE INDEX outbox_in_turn ON outbox (again, id, start, row_count, queued_at);

-- One row.
CREATE TABLE export (
    id                  INTEGER PRIMARY KEY CHECK (id = 1),
    collector           TEXT NOT NULL,
    -- Encrypted. The revision rises with each change, so that other processes notice.
    settings            BLOB,
    revision            INTEGER NOT NULL DEFAULT 0,
    fixed               INTEGER NOT NULL DEFAULT 0,
    -- 0 while export is off.
    max_bytes           INTEGER NOT NULL DEFAULT 0,
    -- The outbox's share of the cap on the whole database.
    room_bytes          INTEGER NOT NULL DEFAULT 0x7fffffffffffffff,
    bytes               INTEGER NOT NULL DEFAULT 0,
    last_event          INTEGER NOT NULL DEFAULT 0,
    problem             TEXT,
    problem_since       INTEGER,
    delivered_at        INTEGER,
    dropped_at          INTEGER NOT NULL DEFAULT 0,
    created_documents   INTEGER NOT NULL DEFAULT 0,
    repeated_documents  INTEGER NOT NULL DEFAULT 0,
    rejected_documents  INTEGER NOT NULL DEFAULT 0,
    conflicting_parts   INTEGER NOT NULL DEFAULT 0,
    dropped_parts       INTEGER NOT NULL DEFAULT 0,
    dropped_queries     INTEGER NOT NULL DEFAULT 0
) STRICT;
INSERT INTO export (id, collector) VALUES (1, lower(hex(randomblob(16))));

CREATE TRIGGER outbox_grows AFTER INSERT ON outbox WHEN new.bytes > 0
BEGIN
    UPDATE export SET bytes = bytes + new.bytes;
END;
CREATE TRIGGER outbox_shrinks AFTER DELETE ON outbox WHEN old.bytes > 0
BEGIN
    UPDATE export SET bytes = bytes - old.bytes;
END;

-- When the indices of each day, counted from 1970, were last written to.
CREATE TABLE exported_days (
    day        INTEGER PRIMARY KEY,
    written_at INTEGER NOT NULL
) STRICT;

-- The newest documents that the cluster rejected.
CREATE TABLE set_aside (
    position   INTEGER PRIMARY KEY,
    at         INTEGER NOT NULL,
    index_name TEXT NOT NULL,
    id         TEXT NOT NULL UNIQUE,
    reason     TEXT NOT NULL,
    document   TEXT NOT NULL
) STRICT;
