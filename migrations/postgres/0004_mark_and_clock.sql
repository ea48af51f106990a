-- One row, once the store has been given this installation's mark. From then on, a store without it is away.
CREATE TABLE marked_store (
    one BIGINT PRIMARY KEY CHECK (one = 1)
);

-- One row: what the coordinators' steady clock and the database's own showed at one moment, in
-- microseconds since 1970. They differ for some hours after the database's clock has jumped.
CREATE TABLE clock (
    one       BIGINT PRIMARY KEY CHECK (one = 1),
    steady    BIGINT NOT NULL,
    reference BIGINT NOT NULL
);
