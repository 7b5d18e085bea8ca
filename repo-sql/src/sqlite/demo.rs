//! A small shop of generated data, to try things on.

use std::path::Path;

use nearcopy_core::{Error, Result};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{ConnectOptions, Connection};

use super::connection::error;

/// A change to the shop, of the kind that another program would make behind nearcopy's back.
pub const BACKDOOR: &str =
    "UPDATE product SET price_cents = 999, version = version + 1 WHERE id = 1";

const SHOP: &str = "
    BEGIN;
    CREATE TABLE customer (
        id INTEGER PRIMARY KEY, email TEXT NOT NULL UNIQUE COLLATE NOCASE, city TEXT NOT NULL,
        version INTEGER NOT NULL DEFAULT 1);
    CREATE TABLE product (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL, price_cents INTEGER NOT NULL CHECK (price_cents >= 0),
        stock INTEGER NOT NULL DEFAULT 0, version INTEGER NOT NULL DEFAULT 1);
    CREATE INDEX product_price ON product (price_cents);
    CREATE TABLE purchase (
        id INTEGER PRIMARY KEY, customer_id INTEGER NOT NULL REFERENCES customer ON DELETE CASCADE,
        product_id INTEGER NOT NULL REFERENCES product, quantity INTEGER NOT NULL DEFAULT 1,
        placed TEXT NOT NULL DEFAULT (datetime('now')));
    CREATE TEMP TABLE n AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000) SELECT i FROM n;
    INSERT INTO customer (id, email, city)
        SELECT i, 'customer' || i || '@example.org', '[\"Oslo\",\"Lima\",\"Accra\",\"Osaka\",\"Perth\"]' ->> (i % 5)
        FROM n WHERE i <= 500;
    INSERT INTO product (id, name, price_cents, stock)
        SELECT i, ('[\"Red\",\"Blue\",\"Green\",\"Oak\",\"Steel\"]' ->> (i % 5)) || ' '
                  || ('[\"mug\",\"lamp\",\"chair\",\"kettle\",\"shelf\",\"clock\",\"pan\"]' ->> (i % 7)) || ' ' || i,
               450 + i * 137 % 9000, i * 7 % 50
        FROM n WHERE i <= 200;
    INSERT INTO purchase
        SELECT i, 1 + i * 31 % 500, 1 + i * 17 % 200, 1 + i % 3, datetime('2024-01-01', '+' || (i * 97) || ' minutes') FROM n;
    COMMIT";

/// Fails unless the file at `path` holds nothing but a shop that [`create`] has made.
pub async fn require_shop(path: &Path) -> Result<()> {
    let options = SqliteConnectOptions::new().filename(path).read_only(true);
    let read = async {
        let mut connection = options.connect().await?;
        let listing =
            "SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL AND name NOT GLOB 'sqlite_*'";
        let definitions: Vec<String> =
            sqlx::query_scalar(listing).fetch_all(&mut connection).await?;
        connection.close().await.map(|()| definitions)
    };
    let definitions = read.await.map_err(|cause| {
        Error::invalid(format!(
            "{} is no demo's shop ({cause}); give another directory with --data",
            path.display()
        ))
    })?;

    if definitions.iter().all(|definition| SHOP.contains(&format!("{definition};"))) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} has tables that the demo did not make; choose another directory with --data",
        path.display()
    )))
}

/// Makes the shop in the file at `path`, in place of an earlier demo's.
pub async fn create(path: &Path) -> Result<()> {
    if path.exists() {
        require_shop(path).await?;
    }
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal);
    let mut connection = options.connect().await.map_err(error)?;
    let reset = "DROP TABLE IF EXISTS purchase; DROP TABLE IF EXISTS product; DROP TABLE IF EXISTS customer";
    for statements in [reset, SHOP] {
        sqlx::raw_sql(statements).execute(&mut connection).await.map_err(error)?;
    }
    connection.close().await.map_err(error)
}
