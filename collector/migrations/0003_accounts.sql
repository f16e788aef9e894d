CREATE TABLE users (
    name          TEXT PRIMARY KEY COLLATE NOCASE,
    role          TEXT NOT NULL,
    -- Argon2id, as a PHC string.
    password_hash TEXT NOT NULL,
    created       INTEGER NOT NULL
) STRICT;

-- Tokens and session cookies are 256 random bits, so their SHA-256 digest is enough to hide them.
CREATE TABLE tokens (
    name       TEXT PRIMARY KEY COLLATE NOCASE,
    role       TEXT NOT NULL,
    digest     BLOB NOT NULL UNIQUE,
    created    INTEGER NOT NULL,
    created_by TEXT NOT NULL,
    last_used  INTEGER
) STRICT;

-- A session is a user's, or was opened by a link and lasts only while that link's token is in force.
CREATE TABLE sessions (
    digest      BLOB PRIMARY KEY,
    user        TEXT COLLATE NOCASE REFERENCES users ON DELETE CASCADE,
    link_digest BLOB,
    expires     INTEGER NOT NULL
) STRICT;

CREATE TABLE changes (
    id     INTEGER PRIMARY KEY AUTOINCREMENT,
    at     INTEGER NOT NULL,
    actor  TEXT NOT NULL,
    action TEXT NOT NULL,
    detail TEXT NOT NULL
) STRICT;
