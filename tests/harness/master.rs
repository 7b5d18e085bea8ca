//! A database of one test's own, and the backdoor to it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock};

use sqlx::{AssertSqlSafe, ConnectOptions, Row};

use super::{Server, output};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Sqlite,
    Postgres,
    MariaDb,
}

static POSTGRES: LazyLock<Arc<Server>> = LazyLock::new(|| Arc::new(Server::new(Kind::Postgres)));
static MARIADB: LazyLock<Arc<Server>> = LazyLock::new(|| Arc::new(Server::new(Kind::MariaDb)));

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
        let server = match kind {
            Kind::Sqlite => None,
            Kind::Postgres => Some(POSTGRES.clone()),
            Kind::MariaDb => Some(MARIADB.clone()),
        };
        Self::on(kind, server, schema)
    }

    /// A database on a server that the test may stop or reconfigure.
    pub(crate) fn private(kind: Kind, schema: &str) -> Self {
        Self::on(kind, Some(Arc::new(Server::new(kind))), schema)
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
        match self.kind {
            Kind::Postgres => {
                format!("postgres://postgres@127.0.0.1:{port}/{}?sslmode=disable", self.name)
            }
            _ => format!("mysql://root@127.0.0.1:{port}/{}?ssl-mode=disabled", self.name),
        }
    }

    pub(crate) fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn pick<T>(&self, sqlite: T, postgres: T, mariadb: T) -> T {
        match self.kind {
            Kind::Sqlite => sqlite,
            Kind::Postgres => postgres,
            Kind::MariaDb => mariadb,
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
        let prelude = self.pick("", if statements.contains(" CI") { "CREATE EXTENSION IF NOT EXISTS citext;" } else { "" }, "SET sql_mode = 'ANSI_QUOTES,PIPES_AS_CONCAT', time_zone = '+00:00', max_recursive_iterations = 10000000;");
        let words = self.pick(" text", " text", " varchar(100) COLLATE utf8mb4_nopad_bin");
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
        if self.kind == Kind::Postgres {
            self.sql(&format!("ALTER TABLE {table} ALTER {column} SET STORAGE EXTERNAL"));
        }
    }

    /// Inserts one row for each `i` from 1 to `count`.
    pub(crate) fn generate(&self, table: &str, values: &str, count: usize) {
        self.sql(&format!("INSERT INTO {table} WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}) SELECT {values} FROM n"));
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        // Slots are few. One that is still in use, or a stopped server, may make this fail.
        if let Some(server) = self.server.as_ref().filter(|_| self.kind == Kind::Postgres) {
            let slots = format!("FROM pg_replication_slots WHERE database = '{}'", self.name);
            let end = format!(
                "SELECT pg_terminate_backend(active_pid, 5000) {slots}; SELECT pg_drop_replication_slot(slot_name) {slots}"
            );
            drop(server.statement(None, &end).output());
        }
    }
}
