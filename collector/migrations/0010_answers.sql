-- The six figures lie in a block beside the facts, so that only a question about them reads them.
-- NULL means that they are unknown.
ALTER TABLE segments ADD COLUMN answers BLOB;

ALTER TABLE parts ADD COLUMN server INTEGER;
-- While these are set, `facts` is empty: the part's rows are its server's in the segments of clients of its
-- minute that have these ids and those between.
ALTER TABLE parts ADD COLUMN first_segment INTEGER;
ALTER TABLE parts ADD COLUMN last_segment INTEGER;
-- While this is set, `as_names` is empty: each of the part's ASNs but these, a JSON list, has the name that
-- the table `as_names` had when the part was stored.
ALTER TABLE parts ADD COLUMN unnamed TEXT;
-- While this is set, `zones` is empty: they are its server's in the rollup of its minute. It is the
-- checksum of the block that they must give.
ALTER TABLE parts ADD COLUMN zones_checksum BLOB;
ALTER TABLE parts ADD COLUMN answers BLOB;
ALTER TABLE parts ADD COLUMN zones BLOB;
-- Empty once they have gone into the rollup, which thins them.
ALTER TABLE parts ADD COLUMN samples BLOB;

ALTER TABLE outbox ADD COLUMN answers BLOB;
ALTER TABLE outbox ADD COLUMN zones BLOB;
ALTER TABLE outbox ADD COLUMN samples BLOB;

-- Names that have since changed, each with the last part that may have had it.
CREATE TABLE former_as_names (
    asn       INTEGER NOT NULL,
    last_part INTEGER NOT NULL,
    name      TEXT NOT NULL,
    PRIMARY KEY (asn, last_part)
) STRICT, WITHOUT ROWID;

ALTER TABLE days ADD COLUMN samples_aged INTEGER NOT NULL DEFAULT 0;

CREATE VIEW part_sizes AS
SELECT start, pending, length(summary) + length(facts) + length(as_names) + coalesce(length(answers), 0)
                       + coalesce(length(zones), 0) + coalesce(length(samples), 0) AS bytes
FROM parts;

CREATE VIEW segment_sizes AS
SELECT rollup, level, start, pending, length(data) + coalesce(length(answers), 0) AS bytes FROM segments;
