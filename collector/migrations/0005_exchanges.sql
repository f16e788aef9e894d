-- Internet exchanges, by their PeeringDB id. They are always read and replaced all together.
CREATE TABLE exchanges (
    id      INTEGER PRIMARY KEY,
    name    TEXT NOT NULL,
    city    TEXT,
    country TEXT,
    -- A JSON object: for each ASN present, whether it uses the route server, or null if unknown.
    members TEXT NOT NULL
) STRICT;

-- The exchange is no foreign key, so that this setting outlives a load that lacks it.
CREATE TABLE location_exchanges (
    location INTEGER NOT NULL REFERENCES locations ON DELETE CASCADE,
    exchange INTEGER NOT NULL,
    PRIMARY KEY (location, exchange)
) STRICT, WITHOUT ROWID;

-- The networks that the operator peers with already.
CREATE TABLE peers (
    asn INTEGER PRIMARY KEY
) STRICT;
