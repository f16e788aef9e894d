CREATE TABLE anycasts (
    name TEXT PRIMARY KEY,
    -- Empty where there is none.
    ipv4 TEXT NOT NULL,
    ipv6 TEXT NOT NULL
) STRICT;

-- All that the operator wants of a location, its probes included, as encrypted JSON. `link` and
-- `secrets` follow from it. It is null where those were stored directly.
ALTER TABLE locations ADD COLUMN plan BLOB;

-- A middleware never shows a probe's token, so a keyed digest of each one pushed is kept, as JSON.
ALTER TABLE locations ADD COLUMN pushed_tokens TEXT NOT NULL DEFAULT '{}';
