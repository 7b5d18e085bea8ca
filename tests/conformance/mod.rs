//! One suite of behaviour, run against every repository and every useful stack.

mod computed;
mod differential;
mod queries;
mod transactions;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use nearcopy::capability::DefineCapability;
use nearcopy::*;

use crate::harness::{Kind, Master, Stack};

const SCHEMA: &str = "
    CREATE TABLE author (id AUTO, email CI NOT NULL UNIQUE, name WORDS, mentor_id integer REFERENCES author (id), version integer NOT NULL);
    CREATE TABLE book (id integer PRIMARY KEY, author_id integer REFERENCES author (id) ON DELETE CASCADE, title WORDS, pages integer DEFAULT 100);
    CREATE TABLE stock (shop WORDS NOT NULL, book integer NOT NULL, copies integer NOT NULL, PRIMARY KEY (shop, book));";

fn local_tables() -> Vec<Table> {
    let (int, text) = (|name| Column::new(name, Type::Int), |name| Column::new(name, Type::Text));
    let author = Table::builder("author")
        .column(int("id").automatic())
        .column(text("email").collation(Collation::new(Case::Ignore, false, false)))
        .column(text("name").nullable())
        .column(int("mentor_id").nullable())
        .column(int("version"))
        .index(Index::on(["email"]).unique())
        .reference("mentor_id", "author", OnDelete::Restrict)
        .version("version");
    let book = Table::builder("book")
        .column(int("id"))
        .column(int("author_id").nullable())
        .column(text("title").nullable())
        .column(int("pages").nullable().default(100))
        .reference("author_id", "author", OnDelete::Cascade);
    let stock = Table::builder("stock")
        .column(text("shop"))
        .column(int("book"))
        .column(int("copies"))
        .key(["shop", "-book"]);
    [author.key(["id"]), book.key(["id"]), stock].map(|table| table.build().unwrap()).into()
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Layers {
    Local,
    CachedLocal,
    Sql(Kind),
    CachedSql(Kind),
    Replicated(Kind),
    Following(Kind),
}

impl Layers {
    pub(crate) fn master(self) -> Option<Kind> {
        match self {
            Self::Local | Self::CachedLocal => None,
            Self::Sql(kind)
            | Self::CachedSql(kind)
            | Self::Replicated(kind)
            | Self::Following(kind) => Some(kind),
        }
    }
}

/// A repository, and what must live as long as it does.
pub(crate) struct Subject {
    pub(crate) repository: Arc<dyn Repository>,
    pub(crate) master: Master,
}

impl Subject {
    /// A master gets `schema`, and a local store `tables`.
    pub(crate) async fn new(layers: Layers, schema: &str, tables: Vec<Table>) -> Self {
        let master = layers
            .master()
            .map_or_else(|| Master::new(Kind::Sqlite, ""), |kind| Master::new(kind, schema));
        let mut selection = Selection::default();
        selection.version_column = Some("version".into());
        let sql = async || {
            Sql::open(SqlOptions::new(&master.url).selection(selection.clone())).await.unwrap()
        };
        let local = async || {
            let local = Local::open(LocalOptions::new(master.path("local"))).await.unwrap();
            DefineCapability::define(&local, tables, &Default::default()).await.unwrap();
            local
        };
        let repository: Arc<dyn Repository> = match layers {
            Layers::Local => Arc::new(local().await),
            Layers::CachedLocal => Arc::new(Cached::new(local().await, CacheOptions::default())),
            Layers::Sql(_) => Arc::new(sql().await),
            Layers::CachedSql(_) => Arc::new(Cached::new(
                sql().await,
                CacheOptions::default().time_to_live(Duration::from_secs(600)),
            )),
            Layers::Replicated(_) | Layers::Following(_) => {
                let follow = matches!(layers, Layers::Following(_))
                    .then(|| Follow::new(format!("nearcopy_{}", master.name)));
                Stack::with(&master, |options, _| {
                    (options.selection, options.follow) = (selection.clone(), follow)
                })
                .await
                .0
            }
        };
        Self { repository, master }
    }
}

/// Makes a module of tests for each stack, from functions that take its [`Layers`].
macro_rules! on_stacks {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use $crate::conformance::Layers::*;
            use $crate::harness::Kind::*;
            $crate::conformance::on_stacks!(@ $test, local Local, cached_local CachedLocal, sqlite Sql(Sqlite), cached_sqlite CachedSql(Sqlite), replicated_sqlite Replicated(Sqlite));
            $crate::conformance::on_stacks!(@ $test, #[ignore = "needs PostgreSQL"] postgres Sql(Postgres), #[ignore = "needs PostgreSQL"] replicated_postgres Replicated(Postgres), #[ignore = "needs PostgreSQL"] following_postgres Following(Postgres));
            $crate::conformance::on_stacks!(@ $test, #[ignore = "needs MariaDB"] mariadb Sql(MariaDb), #[ignore = "needs MariaDB"] replicated_mariadb Replicated(MariaDb), #[ignore = "needs MariaDB"] following_mariadb Following(MariaDb));
        }
    )+};
    (@ $test:ident, $($(#[$attribute:meta])? $name:ident $layers:expr),+) => {$(
        #[tokio::test(flavor = "multi_thread")]
        $(#[$attribute])?
        async fn $name() {
            super::$test($layers).await;
        }
    )+};
}
pub(crate) use on_stacks;

/// Two authors, the second mentored by the first, with three books and one more that has none.
async fn library(layers: Layers) -> Subject {
    let subject = Subject::new(layers, SCHEMA, local_tables()).await;
    let author =
        |email: &str, name: &str| Write::insert("author").set("email", email).set("name", name);
    let book = |id: i32, author: Option<i32>, title: &str, pages: Option<i32>| {
        Write::insert("book")
            .set("id", id)
            .set("author_id", author)
            .set("title", title)
            .set("pages", pages)
    };
    let rows = [
        author("Kim@example.org", "Kim"),
        author("lee@example.org", "Lee").set("mentor_id", 1),
        book(1, Some(1), "ab", Some(300)),
        book(2, Some(1), "B", None),
        book(3, Some(2), "a-b", Some(50)),
        book(4, None, "\u{e9}", Some(300)),
    ];
    subject.repository.write_all(&rows).await.unwrap();
    subject
}

async fn ids(query: &Query, reader: &(impl Reader + ?Sized)) -> Vec<i64> {
    query
        .all(reader)
        .await
        .unwrap()
        .iter()
        .map(|row| row.get("id").unwrap().as_i64().unwrap())
        .collect()
}

async fn value(
    reader: &(impl Reader + ?Sized),
    table: &str,
    key: impl Into<Key>,
    column: &str,
) -> Option<Value> {
    reader.get(table, &key.into()).await.unwrap().map(|row| row.get(column).unwrap().clone())
}

#[track_caller]
fn kind<T: std::fmt::Debug>(result: Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}
