//! A database of one test's own, and the backdoor to it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, OnceLock};

use sqlx::{AssertSqlSafe, ConnectOptions, Row};

use super::{Kind, Server, output};

pub(crate) struct Master {
    pub(crate) kind: Kind,
    pub(crate) name: String,
    pub(crate) url: String,
    server: Option<Arc<Server>>,
    pub(crate) directory: tempfile::TempDir,
}

impl Master {
    /// A database on the server that the tests share.
    pub(crate) fn new(kind: Kind, schema: &str) -> Self {
        static SHARED: [OnceLock<Arc<Server>>; Kind::COUNT] = [const { OnceLock::new() }; _];
        let start = || Arc::new(Server::new(kind, &[]));
        let server =
            (kind != Kind::Sqlite).then(|| SHARED[kind as usize].get_or_init(start).clone());
        Self::on(kind, server, schema)
    }

    /// A database on a server that the test may stop or reconfigure.
    pub(crate) fn private(kind: Kind, schema: &str) -> Self {
        Self::private_with(kind, &[], schema)
    }

    /// The same, with command-line settings that win over the usual ones.
    pub(crate) fn private_with(kind: Kind, settings: &[&str], schema: &str) -> Self {
        Self::on(kind, Some(Arc::new(Server::new(kind, settings))), schema)
    }

    fn on(kind: Kind, server: Option<Arc<Server>>, schema: &str) -> Self {
        let (name, directory) =
            (format!("test_{:x}", rand::random::<u64>()), tempfile::tempdir().unwrap());
        let mut master = Self { kind, url: String::new(), name, server, directory };
        master.url = match &master.server {
            None => format!("sqlite:{}", master.path("master.db").display()),
            Some(server) => {
                output(&mut server.statement(None, &format!("CREATE DATABASE {}", master.name)));
                master.url_at(server.port)
            }
        };
        master.sql(&format!(
            "{}{schema}",
            master.pick("PRAGMA journal_mode = WAL;", "SELECT 1;", "SELECT 1;")
        ));
        master
    }

    /// The URL by way of another port. It has no TLS, so that a proxy can read what passes.
    pub(crate) fn url_at(&self, port: u16) -> String {
        if self.kind.is_postgres() {
            format!("postgres://postgres@127.0.0.1:{port}/{}?sslmode=disable", self.name)
        } else {
            format!("mysql://root@127.0.0.1:{port}/{}?ssl-mode=disabled", self.name)
        }
    }

    /// The URL of a database that is not there.
    pub(crate) fn absent_url(&self) -> String {
        self.url.replace(self.pick("master.db", &self.name, &self.name), "absent")
    }

    pub(crate) fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn pick<T>(&self, sqlite: T, postgres: T, mysql: T) -> T {
        match self.kind {
            Kind::Sqlite => sqlite,
            Kind::Postgres | Kind::Postgres18 => postgres,
            Kind::MariaDb | Kind::MySql57 | Kind::MySql84 => mysql,
        }
    }

    pub(crate) fn client(&self) -> Command {
        self.server().client(Some(&self.name))
    }

    /// Runs statements by the backdoor, and returns the rows with `|` between their values.
    ///
    /// `AUTO` is an automatic integer key, `CI` text that ignores case, and `WORDS` other text that
    /// can be indexed. Names may be in double quotes.
    #[track_caller]
    pub(crate) fn sql(&self, statements: &str) -> String {
        let auto = self.pick(
            " integer PRIMARY KEY",
            " serial PRIMARY KEY",
            " integer PRIMARY KEY AUTO_INCREMENT",
        );
        let ci = self.pick(
            " text COLLATE NOCASE",
            " citext",
            " varchar(100) COLLATE utf8mb4_general_ci",
        );
        let words = match self.kind {
            Kind::Sqlite | Kind::Postgres | Kind::Postgres18 => " text",
            Kind::MariaDb => " varchar(100) COLLATE utf8mb4_nopad_bin",
            // All of its collations ignore trailing spaces.
            Kind::MySql57 => " varchar(100) COLLATE utf8mb4_bin",
            Kind::MySql84 => " varchar(100) COLLATE utf8mb4_0900_bin",
        };
        let prelude = self.pick(
            "",
            if statements.contains(" CI") { "CREATE EXTENSION IF NOT EXISTS citext;" } else { "" },
            "SET sql_mode = 'ANSI_QUOTES,PIPES_AS_CONCAT', time_zone = '+00:00' \
             /*M! , max_recursive_iterations = 10000000 */;",
        );
        let statements = format!(
            "{prelude}{}",
            statements.replace(" AUTO", auto).replace(" CI", ci).replace(" WORDS", words)
        );
        if let Some(server) = &self.server {
            return output(&mut server.statement(Some(&self.name), &statements)).replace('\t', "|");
        }
        let options = sqlx::sqlite::SqliteConnectOptions::new()
            .filename(self.path("master.db"))
            .create_if_missing(true);
        let rows = futures::executor::block_on(async {
            let mut connection =
                options.busy_timeout(std::time::Duration::from_secs(60)).connect().await.unwrap();
            let rows =
                sqlx::raw_sql(AssertSqlSafe(statements)).fetch_all(&mut connection).await.unwrap();
            sqlx::Connection::close(connection).await.unwrap();
            rows
        });
        let line = |row: &sqlx::sqlite::SqliteRow| {
            Vec::from_iter(
                (0..row.len())
                    .map(|at| row.get_unchecked::<Option<String>, _>(at).unwrap_or_default()),
            )
            .join("|")
        };
        rows.iter().map(line).collect::<Vec<_>>().join("\n")
    }

    /// Has PostgreSQL keep the column's large values out of line, so that its log leaves them out
    /// of an update that does not change them.
    pub(crate) fn store_out_of_line(&self, table: &str, column: &str) {
        if self.kind.is_postgres() {
            self.sql(&format!("ALTER TABLE {table} ALTER {column} SET STORAGE EXTERNAL"));
        }
    }

    /// Inserts one row for each `i` from 1 to `count`.
    pub(crate) fn generate(&self, table: &str, values: &str, count: usize) {
        let rows = if matches!(self.kind, Kind::MySql57 | Kind::MySql84) {
            format!("SELECT {values} FROM ({}) n", numbers_from_digits(count))
        } else {
            format!(
                "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}) SELECT {values} FROM n"
            )
        };
        self.sql(&format!("INSERT INTO {table} {rows}"));
    }
}

/// A query for each `i` from 1 to `count`, in order. MySQL 5.7 has no recursion, and 8.4 limits it.
fn numbers_from_digits(count: usize) -> String {
    let digits =
        Vec::from_iter((0..10).map(|digit| format!("SELECT {digit} AS d"))).join(" UNION ");
    let places = 0..=count.saturating_sub(1).max(1).ilog10();

    let terms = places.clone().map(|place| format!("{} * p{place}.d", 10_u64.pow(place)));
    let tables = places.map(|place| format!("({digits}) p{place}"));
    format!(
        "SELECT 1 + {} AS i FROM {} ORDER BY i LIMIT {count}",
        Vec::from_iter(terms).join(" + "),
        Vec::from_iter(tables).join(", ")
    )
}

impl Drop for Master {
    fn drop(&mut self) {
        // Slots are few. One that is still in use, or a stopped server, may make this fail.
        if let Some(server) = self.server.as_ref().filter(|_| self.kind.is_postgres()) {
            let slots = format!("FROM pg_replication_slots WHERE database = '{}'", self.name);
            let end = format!(
                "SELECT pg_terminate_backend(active_pid, 5000) {slots}; SELECT pg_drop_replication_slot(slot_name) {slots}"
            );
            drop(server.statement(None, &end).output());
        }
    }
}
