-- Hosted matrices. No seed, row or sketch is here: those are in the object store.

CREATE TABLE hosted (
    id              TEXT PRIMARY KEY,
    owner           TEXT NOT NULL,
    name            TEXT,
    form            TEXT NOT NULL,             -- JSON: its type, width, plan and codes, which never change
    version         TEXT,                      -- JSON: its placement and segments, once it has any
    rows            BIGINT NOT NULL DEFAULT 0, -- in that version
    bytes           BIGINT NOT NULL DEFAULT 0, -- that version's stored objects
    storage_keys    TEXT NOT NULL DEFAULT '',  -- the ids of the keys that they are under, each in brackets
    tainted         TEXT NOT NULL DEFAULT '[]', -- JSON: the domains that have had another's share
    settled         BIGINT NOT NULL DEFAULT 0, -- changes up to this number are in effect, or have failed
    last_failed     BIGINT,                    -- the number of the last change that failed
    error           TEXT,                      -- JSON
    -- The error stays until a change with a higher number, and so accepted after it, takes effect.
    error_until     BIGINT NOT NULL DEFAULT 0,
    lease_token     TEXT,
    due_at          BIGINT NOT NULL DEFAULT 0, -- the end of the lease, or of the last one
    attempts        BIGINT NOT NULL DEFAULT 0, -- leases that ran out, and the one that is held
    drafts          TEXT,                      -- JSON: the segments that the lease's holder is making
    progress        TEXT,                      -- JSON
    idempotency_key TEXT,
    request_hash    TEXT,
    created_at      BIGINT NOT NULL
);
CREATE INDEX hosted_by_owner ON hosted (owner, id);
CREATE UNIQUE INDEX hosted_by_idempotency_key ON hosted (owner, idempotency_key) WHERE idempotency_key IS NOT NULL;

-- Accepted rows and refreshes. A matrix's first change is written before the matrix itself.
CREATE TABLE hosted_changes (
    hosted_id       TEXT NOT NULL,
    number          BIGINT NOT NULL, -- from 1, in the order accepted
    change          TEXT NOT NULL,   -- JSON
    rows_after      BIGINT NOT NULL,
    bytes           BIGINT NOT NULL, -- what its rows will take in segments
    source          TEXT,            -- the id of the upload that they came in; none for a refresh
    error           TEXT,            -- JSON
    -- Set until the change is settled: the reference keeps its rows from being removed.
    upload_id       TEXT REFERENCES matrices,
    idempotency_key TEXT,
    request_hash    TEXT,
    created_at      BIGINT NOT NULL,
    PRIMARY KEY (hosted_id, number)
);
CREATE INDEX hosted_changes_by_upload ON hosted_changes (upload_id) WHERE upload_id IS NOT NULL;
CREATE UNIQUE INDEX hosted_changes_by_idempotency_key ON hosted_changes (hosted_id, idempotency_key)
    WHERE idempotency_key IS NOT NULL;

-- Segments that a later version has replaced. A backup under way may need them.
CREATE TABLE hosted_retired (
    segment    TEXT PRIMARY KEY, -- JSON
    hosted_id  TEXT NOT NULL,
    bytes      BIGINT NOT NULL,
    retired_at BIGINT NOT NULL
);
CREATE INDEX hosted_retired_by_matrix ON hosted_retired (hosted_id);

-- The segments that a job is multiplying. Their shares stay on the workers while it runs.
CREATE TABLE hosted_pins (
    job_id    TEXT PRIMARY KEY,
    hosted_id TEXT NOT NULL,
    segments  TEXT NOT NULL -- JSON
);

-- The domain that each endpoint was in when it was first sent a share of a placement.
CREATE TABLE hosted_recipients (
    placement  TEXT NOT NULL,
    endpoint   TEXT NOT NULL,
    domain     TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (placement, endpoint)
);
