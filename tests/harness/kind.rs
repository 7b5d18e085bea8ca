//! The masters that tests run on.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Sqlite,
    /// The distribution's PostgreSQL.
    Postgres,
    Postgres18,
    /// The distribution's MariaDB.
    MariaDb,
    MySql57,
    MySql84,
}

impl Kind {
    pub(super) const COUNT: usize = Self::MySql84 as usize + 1;

    pub(crate) fn is_postgres(self) -> bool {
        matches!(self, Self::Postgres | Self::Postgres18)
    }

    /// Whether it speaks MySQL's protocol, as MariaDB does too.
    pub(crate) fn is_mysql(self) -> bool {
        matches!(self, Self::MariaDb | Self::MySql57 | Self::MySql84)
    }
}
