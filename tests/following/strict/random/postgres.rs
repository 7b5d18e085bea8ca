//! What sessions do on PostgreSQL.

use super::Repertoire;

pub(super) const REPERTOIRE: Repertoire = Repertoire {
    schema: "
        CREATE TYPE mood AS ENUM ('a'); CREATE TYPE pair AS (m mood, n integer); CREATE SCHEMA away;
        CREATE TABLE parent (id integer PRIMARY KEY, n integer, body text, twice integer GENERATED ALWAYS AS (id * 2) STORED);
        ALTER TABLE parent ALTER body SET STORAGE EXTERNAL;
        CREATE TABLE child (id integer PRIMARY KEY, n integer, p pair DEFAULT '(a,)', at timestamptz, span interval,
            parent integer REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE);
        CREATE TABLE other (id integer PRIMARY KEY, n integer) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF other FOR VALUES FROM (0) TO (5); CREATE TABLE rest PARTITION OF other DEFAULT;
        INSERT INTO parent (id, n) VALUES (1, 1), (2, 2); INSERT INTO other VALUES (1, 1), (7, 7);
        CREATE PUBLICATION nearcopy FOR TABLE parent, child, other WITH (publish_via_partition_root = true)",
    settings: &[
        "SET synchronous_commit = off",
        "SET session_replication_role = replica",
        "SET TimeZone = 'Asia/Kolkata'; SET DateStyle = German; SET IntervalStyle = sql_standard",
        "SET client_encoding = LATIN1",
        "SET default_transaction_isolation = serializable",
    ],
    writes: &[
        "INSERT INTO @ (id, n) VALUES (#, #) ON CONFLICT (id) DO UPDATE SET n = 0",
        "UPDATE child SET at = '2020-0#-0# 10:00', span = '# days # min'",
        "MERGE INTO @ t USING (VALUES (#), (1#)) s (id) ON t.id = s.id WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (id) VALUES (s.id)",
        "SELECT pg_logical_emit_message(# > 4, 'app', 'x')",
    ],
    transactions: &[
        "BEGIN; …; COMMIT",
        "BEGIN; …; ROLLBACK",
        "BEGIN; …; SAVEPOINT s; …; ROLLBACK TO s; …; COMMIT",
        "BEGIN; …; PREPARE TRANSACTION 'x'; COMMIT PREPARED 'x'",
        "BEGIN; …; PREPARE TRANSACTION 'x'; ROLLBACK PREPARED 'x'",
        "BEGIN; ALTER TABLE @ ADD undone integer; TRUNCATE other; …; ROLLBACK",
    ],
    definitions: &[
        "TRUNCATE @ CASCADE",
        "TRUNCATE low",
        "VACUUM FULL @",
        "ALTER TABLE @ ADD extra integer DEFAULT #",
        "ALTER TABLE @ DROP extra",
        "ALTER TABLE @ ALTER n TYPE bigint USING n + #",
        "ALTER TABLE @ REPLICA IDENTITY NOTHING; …",
        "ALTER TABLE parent REPLICA IDENTITY DEFAULT; ALTER TABLE child REPLICA IDENTITY FULL; ALTER TABLE other REPLICA IDENTITY DEFAULT",
        "ALTER TYPE mood RENAME VALUE 'a' TO 'b'",
        "BEGIN; ALTER TYPE mood RENAME VALUE 'a' TO 'c'; …; ALTER TYPE mood RENAME VALUE 'c' TO 'a'; COMMIT",
        "ALTER PUBLICATION nearcopy DROP TABLE @; …; ALTER PUBLICATION nearcopy ADD TABLE @",
        "BEGIN; ALTER PUBLICATION nearcopy SET (publish = 'insert'); …;
            ALTER PUBLICATION nearcopy SET (publish = 'insert, update, delete, truncate'); COMMIT",
        "BEGIN; ALTER TABLE @ SET SCHEMA away; UPDATE away.@ SET n = #; ALTER TABLE away.@ SET SCHEMA public; COMMIT",
        "BEGIN; ALTER SCHEMA public RENAME TO renamed; UPDATE renamed.@ SET n = #; ALTER SCHEMA renamed RENAME TO public; COMMIT",
        "CREATE TABLE passing PARTITION OF other FOR VALUES FROM (1000) TO (1010); INSERT INTO other VALUES (100#); DROP TABLE passing",
        "BEGIN; DROP PUBLICATION nearcopy; …;
            CREATE PUBLICATION nearcopy FOR TABLE parent, child, other WITH (publish_via_partition_root = true); COMMIT",
        "ALTER TABLE other DETACH PARTITION low; UPDATE low SET n = #; ALTER TABLE other ATTACH PARTITION low FOR VALUES FROM (0) TO (5)",
    ],
};
