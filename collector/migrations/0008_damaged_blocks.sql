-- Blocks that failed their checksum, and the holes that they leave.
CREATE TABLE damaged_blocks (
    set_aside_at BIGINT NOT NULL,
    -- The table that it was in.
    source       TEXT NOT NULL,
    -- Of a segment.
    rollup       BIGINT,
    level        BIGINT NOT NULL,
    start        BIGINT NOT NULL,
    -- It had not been added to the levels above, so they lack it too.
    pending      BIGINT NOT NULL,
    -- It goes when the windows of its day go, since it may hold addresses.
    data         BYTEA
);
CREATE INDEX damaged_blocks_by_start ON damaged_blocks (start);

-- The clock was last right when the newest window was stored.
INSERT INTO settings (name, value)
SELECT 'clock', '{"trusted_at":' || stored_at || '}' FROM days ORDER BY stored_at DESC LIMIT 1;
