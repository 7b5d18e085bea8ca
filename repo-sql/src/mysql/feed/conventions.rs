//! How a server reads the names and statements in its log.

use std::collections::HashMap;

use mysql_async::binlog::events::{QueryEvent, StatusVarVal};
use nearcopy_core::Result;

use crate::connection::Lease;
use crate::mysql::lexer::{Charset, Syntax};

/// Bits of `sql_mode`.
const ANSI_QUOTES: u64 = 1 << 2;
const MSSQL: u64 = 1 << 10;
const NO_BACKSLASH_ESCAPES: u64 = 1 << 20;

pub(super) struct Conventions {
    /// Whether names of tables that differ in letter case are the same.
    pub(super) folds_case: bool,
    is_mariadb: bool,
    /// By the number of a collation.
    charsets: HashMap<u16, Charset>,
}

impl Conventions {
    pub(super) async fn read(lease: &mut Lease, is_mariadb: bool) -> Result<Self> {
        let folds_case = lease.one("SELECT @@lower_case_table_names > 0").await?.flag(0);
        let collations =
            lease.query("SELECT id, character_set_name FROM information_schema.collations").await?;
        // MariaDB lists some with no number, which leaves their character set unknown.
        let charsets = collations
            .iter()
            .filter_map(|cells| Some((cells.number(0)?, Charset::named(&cells.text(1)))));
        Ok(Self { folds_case, is_mariadb, charsets: charsets.collect() })
    }

    /// That of the session which sent `query`.
    pub(super) fn syntax(&self, query: &QueryEvent<'_>) -> Syntax {
        let mut syntax = Syntax { is_mariadb: self.is_mariadb, ..Syntax::default() };
        // Both come before any variable that only one kind of server has.
        for variable in query.status_vars().iter() {
            match variable.get_value() {
                Ok(StatusVarVal::SqlMode(mode)) => {
                    syntax.ansi_quotes = mode.0 & ANSI_QUOTES != 0;
                    syntax.no_backslash_escapes = mode.0 & NO_BACKSLASH_ESCAPES != 0;
                    syntax.bracket_quotes = mode.0 & MSSQL != 0 && self.is_mariadb;
                }
                Ok(StatusVarVal::Charset { charset_client, .. }) => {
                    syntax.charset =
                        self.charsets.get(&charset_client).copied().unwrap_or_default();
                    break;
                }
                _ => {}
            }
        }
        syntax
    }
}
