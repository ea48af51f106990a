-- The segments that a long query or a job is multiplying. Their shares stay on the workers until the pin is
-- removed or expires. It takes the place of hosted_pins, which a coordinator of the last release may still use.
CREATE TABLE hosted_query_pins (
    id         TEXT PRIMARY KEY,
    hosted_id  TEXT COLLATE "C" NOT NULL,
    segments   TEXT NOT NULL, -- JSON
    expires_at BIGINT NOT NULL
);

-- These let a coordinator find the matrices that need work without reading the others.
CREATE INDEX hosted_leased ON hosted (due_at) WHERE lease_token IS NOT NULL;
CREATE INDEX hosted_refreshes ON hosted_changes (hosted_id, number) WHERE source IS NULL;
