-- How far each server has come in one run of a probe. Several servers have the same boot id after a rename,
-- when a probe is listed twice, and when a machine was cloned.
CREATE TABLE runs (
    boot_id         BLOB NOT NULL,
    -- 0 for what `boots` holds, which names no server.
    server          INTEGER NOT NULL,
    first_sequence  INTEGER NOT NULL,
    last_sequence   INTEGER NOT NULL,
    -- Its windows up to this one have no marks any more, and none of them starts later than this.
    faded_sequence  INTEGER NOT NULL DEFAULT 0,
    faded_start     INTEGER NOT NULL DEFAULT 0,
    has_clashed     INTEGER NOT NULL DEFAULT 0,
    -- Windows were passed over because of the clocks, and are to be read again.
    is_deferred     INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (boot_id, server)
) STRICT, WITHOUT ROWID;

INSERT INTO runs (boot_id, server, first_sequence, last_sequence, faded_sequence, faded_start)
SELECT boot_id, 0, 1, sequence, sequence, (SELECT max(unixepoch(), coalesce(max(last_end), 0)) FROM days) FROM boots;

INSERT INTO runs (boot_id, server, first_sequence, last_sequence)
SELECT boot_id, id, 1, sequence FROM servers JOIN boots USING (boot_id);

-- What each server's newest windows held, to tell a repeat from another probe's window.
CREATE TABLE window_marks (
    server   INTEGER NOT NULL,
    -- Counts the server's windows, across its runs.
    number   INTEGER NOT NULL,
    boot_id  BLOB NOT NULL,
    sequence INTEGER NOT NULL,
    start    INTEGER NOT NULL,
    digest   INTEGER NOT NULL,
    PRIMARY KEY (server, number),
    UNIQUE (boot_id, sequence, digest)
) STRICT, WITHOUT ROWID;

-- The server that brought a label in, and is charged for it.
CREATE TABLE label_origins (
    server INTEGER NOT NULL,
    label  INTEGER NOT NULL,
    PRIMARY KEY (server, label)
) STRICT, WITHOUT ROWID;
