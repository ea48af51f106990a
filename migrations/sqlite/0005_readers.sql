-- Keys that only query some hosted matrices. An older coordinator takes any row of api_keys that has no domain
-- for a client's key, so these have a table of their own, which it does not read.
CREATE TABLE reader_keys (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    hosted     TEXT NOT NULL, -- JSON
    hash       TEXT NOT NULL,
    created_at BIGINT NOT NULL
);
