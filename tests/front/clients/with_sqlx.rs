//! The application that uses sqlx, which prepares each statement and asks for binary values.

use nearcopy::sqlx::postgres::{PgArguments, PgPoolOptions, PgRow};
use nearcopy::sqlx::query::Query;
use nearcopy::sqlx::{Column, PgExecutor, PgPool, Postgres, Row, query, query_scalar};

type Statement = Query<'static, Postgres, PgArguments>;

fn copies(book: i64) -> Statement {
    query("SELECT copies FROM book WHERE id = $1").bind(book)
}

fn reads() -> Vec<Statement> {
    vec![
        query("SELECT * FROM book WHERE id = $1").bind(12_i64),
        query("SELECT * FROM book WHERE isbn = $1").bind("978-1017"),
        query("SELECT * FROM author WHERE id = $1").bind(400),
        query("SELECT * FROM author WHERE id = ANY($1) ORDER BY id").bind(vec![9, 4, 2]),
        query("SELECT * FROM sale WHERE book_id = $1 ORDER BY sold_at DESC").bind(34_i64),
        query("SELECT id FROM book WHERE rating > $1 ORDER BY rating, id LIMIT 5").bind(3.5),
        query("SELECT id FROM book WHERE shelf = $1 AND in_print = $2 ORDER BY id LIMIT $3")
            .bind(3_i16)
            .bind(true)
            .bind(4_i64),
        query("SELECT id FROM book WHERE title LIKE $1 ORDER BY id LIMIT 3").bind("Tides%"),
        query("SELECT EXISTS (SELECT 1 FROM sale WHERE book_id = $1)").bind(110_i64),
        query("SELECT shelf, count(*), avg(price) FROM book GROUP BY shelf ORDER BY shelf"),
        query(
            "SELECT b.title, a.born FROM book b JOIN author a ON a.id = b.author_id
             WHERE b.id BETWEEN $1 AND $2 ORDER BY b.id",
        )
        .bind(5_i64)
        .bind(8_i64),
        // This one is for the master.
        query("SELECT md5(title) FROM book WHERE id = $1").bind(3_i64),
    ]
}

fn describe(row: &PgRow) -> String {
    let cells = row.columns().iter().map(|column| {
        let value = row.try_get_raw(column.ordinal()).unwrap();
        let bytes = value.as_bytes().ok().map(|bytes| bytes.escape_ascii().to_string());
        format!("{} {} {bytes:?}", column.name(), column.type_info())
    });
    Vec::from_iter(cells).join(", ")
}

async fn show(db: impl PgExecutor<'_>, statement: Statement) -> String {
    match statement.fetch_all(db).await {
        Ok(rows) => Vec::from_iter(rows.iter().map(describe)).join("; "),
        Err(error) => error.into_database_error().unwrap().to_string(),
    }
}

async fn tour(pool: &PgPool) -> String {
    let mut lines = Vec::new();
    for read in reads().into_iter().chain((20..25).map(copies)) {
        lines.push(show(pool, read).await);
    }
    lines.push(show(pool, query("DELETE FROM author WHERE id = $1").bind(2)).await);

    let mut sale = pool.begin().await.unwrap();
    let sell = query("UPDATE book SET copies = copies - 1 WHERE id = 4 RETURNING copies");
    for statement in [copies(4), sell, copies(4)] {
        lines.push(show(&mut *sale, statement).await);
    }
    lines.push(show(pool, copies(4)).await);
    sale.commit().await.unwrap();
    lines.push(show(pool, copies(4)).await);
    lines.join("\n")
}

/// Tours the shop, or returns the title of one book.
pub(super) async fn run(url: &str, book: Option<i64>) -> String {
    let pool = PgPoolOptions::new().max_connections(2).connect(url).await.unwrap();
    let title = query_scalar("SELECT title FROM book WHERE id = $1");
    let printed = match book {
        Some(book) => title.bind(book).fetch_one(&pool).await.unwrap(),
        None => tour(&pool).await,
    };
    pool.close().await;
    printed
}
