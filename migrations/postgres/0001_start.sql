-- Times are milliseconds since 1970. Columns marked JSON are read only by the coordinator.

-- One row. Stored objects live under its id, so that a sweep never touches another database's.
CREATE TABLE installation (
    one BIGINT PRIMARY KEY CHECK (one = 1),
    id  TEXT NOT NULL
);

-- The keys that objects have been written under. An empty id stands for no encryption.
CREATE TABLE storage_keys (
    id         TEXT PRIMARY KEY,
    retired_at BIGINT
);

CREATE TABLE api_keys (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    domain     TEXT, -- set for a worker key, and for no other
    hash       TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE workers (
    id          TEXT PRIMARY KEY,
    url         TEXT NOT NULL,
    endpoint    TEXT NOT NULL UNIQUE, -- the same for every spelling of the URL
    domain      TEXT NOT NULL,
    secret      TEXT,
    certificate TEXT,
    key_id      TEXT REFERENCES api_keys ON DELETE CASCADE,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT
);

CREATE TABLE quarantines (
    domain     TEXT PRIMARY KEY,
    job_id     TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE matrices (
    id         TEXT PRIMARY KEY,
    owner      TEXT NOT NULL,
    facts      TEXT NOT NULL, -- JSON
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX matrices_by_expiry ON matrices (expires_at);

CREATE TABLE jobs (
    id              TEXT COLLATE "C" PRIMARY KEY,
    owner           TEXT NOT NULL,
    status          TEXT NOT NULL CHECK (status IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')),
    task            TEXT NOT NULL, -- JSON
    report          TEXT NOT NULL, -- JSON
    error           TEXT,          -- JSON
    -- Set only while the job is live: the references keep its uploads from being removed.
    a_id            TEXT REFERENCES matrices,
    b_id            TEXT REFERENCES matrices,
    memory          BIGINT NOT NULL,
    turn            BIGINT NOT NULL,
    attempts        BIGINT NOT NULL DEFAULT 0,
    lease_token     TEXT,
    -- Queued: the earliest start. Running: the end of the lease. Ended: when it is removed.
    due_at          BIGINT NOT NULL DEFAULT 0,
    idempotency_key TEXT,
    request_hash    TEXT,
    created_at      BIGINT NOT NULL,
    started_at      BIGINT,
    finished_at     BIGINT
);
CREATE INDEX jobs_by_owner ON jobs (owner, id);
CREATE INDEX jobs_by_due ON jobs (status, due_at);
CREATE INDEX jobs_queued ON jobs (turn, id) WHERE status = 'queued';
CREATE INDEX jobs_queued_by_owner ON jobs (owner, turn) WHERE status = 'queued';
CREATE INDEX jobs_by_a ON jobs (a_id) WHERE a_id IS NOT NULL;
CREATE INDEX jobs_by_b ON jobs (b_id) WHERE b_id IS NOT NULL;
CREATE UNIQUE INDEX jobs_by_idempotency_key ON jobs (owner, idempotency_key) WHERE idempotency_key IS NOT NULL;

-- Coordinators wake each other through these. The payload is 'queue', 'pool' or an ended job's id.
CREATE FUNCTION sdmm_announce() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_NARGS = 0 THEN
        PERFORM pg_notify('sdmm', OLD.id);
    ELSE
        PERFORM pg_notify('sdmm', TG_ARGV[0]);
    END IF;
    RETURN NULL;
END
$$;

CREATE TRIGGER job_queued AFTER INSERT OR UPDATE OF status ON jobs
    FOR EACH ROW WHEN (NEW.status = 'queued') EXECUTE FUNCTION sdmm_announce('queue');
CREATE TRIGGER job_ended AFTER UPDATE OF status ON jobs
    FOR EACH ROW WHEN (NEW.finished_at IS NOT NULL) EXECUTE FUNCTION sdmm_announce();
CREATE TRIGGER worker_came_or_went AFTER INSERT OR DELETE ON workers
    FOR EACH ROW EXECUTE FUNCTION sdmm_announce('pool');
CREATE TRIGGER worker_changed AFTER UPDATE ON workers
    FOR EACH ROW WHEN ((OLD.url, OLD.secret, OLD.certificate) IS DISTINCT FROM (NEW.url, NEW.secret, NEW.certificate))
    EXECUTE FUNCTION sdmm_announce('pool');
CREATE TRIGGER quarantine_changed AFTER INSERT OR DELETE ON quarantines
    FOR EACH ROW EXECUTE FUNCTION sdmm_announce('pool');
