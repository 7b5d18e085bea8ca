//! What sessions do on MySQL and MariaDB. Each refuses what only another has.

use super::Repertoire;

pub(super) const REPERTOIRE: Repertoire = Repertoire {
    schema: "
        CREATE TABLE parent (id integer PRIMARY KEY, n integer DEFAULT 0, body text, twice integer AS (n * 2) VIRTUAL);
        CREATE TABLE child (id integer PRIMARY KEY, n integer, parent integer, doc json, at timestamp(3) NULL,
            FOREIGN KEY (parent) REFERENCES parent (id) ON DELETE CASCADE ON UPDATE CASCADE);
        CREATE TABLE other (id integer PRIMARY KEY, n integer, m integer DEFAULT 7);
        CREATE TABLE plain (i integer) ENGINE = MyISAM; CREATE VIEW window_on AS SELECT id, n FROM parent;
        CREATE TRIGGER counted AFTER INSERT ON plain FOR EACH ROW UPDATE other SET n = n + 1;
        INSERT INTO parent (id, n) VALUES (1, 1), (2, 2); INSERT INTO other (id, n) VALUES (1, 1), (7, 7)",
    settings: &[
        "SET binlog_format = STATEMENT",
        "SET binlog_format = MIXED",
        "SET binlog_row_image = MINIMAL",
        "SET binlog_row_image = NOBLOB",
        "SET binlog_transaction_compression = ON",
        "SET binlog_row_value_options = PARTIAL_JSON",
        "SET binlog_rows_query_log_events = ON",
        "SET foreign_key_checks = 0",
        "SET NAMES latin1",
        "SET time_zone = '+05:30'",
        "SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'",
    ],
    writes: &[
        "REPLACE INTO @ (id, n) VALUES (#, #)",
        "INSERT INTO @ (id) VALUES (#) ON DUPLICATE KEY UPDATE n = 0",
        "UPDATE child SET doc = json_set(coalesce(doc, '{}'), '$.a', #), at = '2020-0#-0# 10:00:00.5'",
        "UPDATE parent, other SET parent.n = #, other.n = # WHERE parent.id = other.id",
        "/* flush */ UPDATE window_on SET n = #",
        "INSERT INTO plain VALUES (#)",
    ],
    transactions: &[
        "BEGIN; …; COMMIT",
        "BEGIN; …; ROLLBACK",
        "BEGIN; CREATE TEMPORARY TABLE scratch (i integer); …; DROP TEMPORARY TABLE scratch; ROLLBACK",
        "BEGIN; …; SAVEPOINT s; …; INSERT INTO plain VALUES (#); ROLLBACK TO s; …; COMMIT",
        "XA START 'x'; …; XA END 'x'; XA COMMIT 'x' ONE PHASE",
        "XA START 'x'; …; XA END 'x'; XA PREPARE 'x'; XA COMMIT 'x'",
        "XA START 'x'; …; XA END 'x'; XA PREPARE 'x'; XA ROLLBACK 'x'",
    ],
    definitions: &[
        "/* analyze */ TRUNCATE @",
        "OPTIMIZE TABLE @",
        "FLUSH BINARY LOGS",
        "ALTER TABLE @ ADD extra integer DEFAULT # FIRST",
        "ALTER TABLE @ DROP extra",
        "ALTER TABLE other MODIFY m integer DEFAULT 7 AFTER id; …; ALTER TABLE other MODIFY m integer DEFAULT 7 AFTER n",
        "ALTER TABLE other ENGINE = MyISAM",
        "ALTER TABLE other ENGINE = MEMORY; …; ALTER TABLE other ENGINE = InnoDB",
        "RENAME TABLE @ TO away; UPDATE away SET n = #; RENAME TABLE away TO @",
        "CREATE TABLE next LIKE other; INSERT INTO next (id) VALUES (#); RENAME TABLE other TO old, next TO other; DROP TABLE old",
        "CREATE INDEX by_n ON @ (n)",
        "DROP INDEX by_n ON @",
    ],
};
