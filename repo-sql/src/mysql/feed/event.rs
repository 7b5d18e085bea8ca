//! The kinds of event that MySQL and MariaDB log, by what they mean for a copy.

use mysql_async::binlog::events::Event;

/// The flag by which a server says that an event need not be understood.
const IS_IGNORABLE: u16 = 0x80;

pub(super) enum Kind {
    /// It changes nothing, or only says more about an event that follows.
    Harmless,
    /// Its position may be in another file.
    Heartbeat,
    Rotate,
    FileHeader,
    MySqlGroup,
    MariaDbGroup,
    Query,
    Rows,
    Commit,
    XaPrepare,
    /// `LOAD DATA` as a statement.
    LoadData,
    /// The server's own word that its log has lost something.
    Incident,
    CompressedRows,
    CompressedQuery,
    Unknown,
}

impl Kind {
    pub(super) fn of(event: &Event) -> Self {
        match event.header().event_type_raw() {
            2 => Self::Query,
            // The server stops. Then come values, and blocks of a file, that a statement will use.
            3 | 5 | 9 | 11 | 13 | 14 | 17 => Self::Harmless,
            4 => Self::Rotate,
            15 => Self::FileHeader,
            16 => Self::Commit,
            18 => Self::LoadData,
            // The client keeps table maps (19), and unpacks MySQL's compressed transactions (40).
            19 | 40 => Self::Harmless,
            23..=25 | 30..=32 | 39 => Self::Rows,
            26 => Self::Incident,
            27 | 41 => Self::Heartbeat,
            // Padding, the statement behind some rows, earlier GTIDs, and Group Replication's notes.
            28 | 29 | 35..=37 => Self::Harmless,
            33 | 34 | 42 => Self::MySqlGroup,
            38 => Self::XaPrepare,
            // MariaDB's statement behind some rows, checkpoint, earlier GTIDs and start of encryption.
            160 | 161 | 163 | 164 => Self::Harmless,
            162 => Self::MariaDbGroup,
            165 => Self::CompressedQuery,
            166..=171 => Self::CompressedRows,
            _ if event.header().flags_raw() & IS_IGNORABLE != 0 => Self::Harmless,
            _ => Self::Unknown,
        }
    }
}
