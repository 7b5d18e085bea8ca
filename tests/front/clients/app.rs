//! The applications, and how each is run.

use std::path::Path;
use std::process::Command;

use super::with_sqlx;
use crate::harness::{PATIENCE, output, within_patience};

/// One of the applications of the shop in `shop.sql`.
#[derive(Clone, Copy, Debug)]
pub(super) enum App {
    Python(&'static str),
    Node(&'static str),
    Sqlx,
}

impl App {
    /// What it prints on its tour of the shop or, given a book, that book's title.
    pub(super) async fn run(self, url: &str, book: Option<i64>) -> String {
        // `ops/install-clients` puts them there.
        let drivers = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("clients");
        let (interpreter, file) = match self {
            Self::Python(file) => (drivers.join("py/bin/python"), file),
            Self::Node(file) => ("node".into(), file),
            Self::Sqlx => return within_patience("sqlx ends", with_sqlx::run(url, book)).await,
        };

        let apps = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/front/clients/apps");
        let mut command = with_deadline(&interpreter);
        command.arg(apps.join(file)).arg(url).args(book.map(|book| book.to_string()));
        command.env("NODE_PATH", drivers.join("node_modules"));
        output(command.envs([("TZ", "UTC"), ("PYTHONUTF8", "1")]))
    }
}

/// A driver waits for ever for a reply that the front leaves out.
pub(super) fn with_deadline(program: &Path) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--verbose", &PATIENCE.as_secs().to_string()]).arg(program);
    command
}
