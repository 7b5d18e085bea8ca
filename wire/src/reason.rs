//! Why a statement goes to the master, and what would keep it here.

use std::sync::Arc;

macro_rules! causes {
    ($($cause:ident $code:literal: $reason:literal, $remedy:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Cause {
            $($cause,)+
        }

        impl Cause {
            pub(crate) const ALL: &[Self] = &[$(Self::$cause),+];

            /// Its name in metrics and in the list of statements.
            pub(crate) fn code(self) -> &'static str {
                match self {
                    $(Self::$cause => $code,)+
                }
            }

            /// The reason and the remedy, in which `{}` stands for the subject.
            fn texts(self) -> [&'static str; 2] {
                match self {
                    $(Self::$cause => [$reason, $remedy],)+
                }
            }
        }
    };
}

causes! {
    Write "write": "it may write", "nothing: writes belong on the master";
    Command "command": "it is no single SELECT", "send each read as one plain SELECT";
    Locking "locking": "it locks rows", "leave out FOR UPDATE or FOR SHARE, if the lock is not needed";
    Forced "forced": "the master is asked for", "take out nearcopy:master, or reset nearcopy.route";
    Syntax "syntax": "it has {}", "write it without that";
    Function "function": "it calls {}", "compute that in the application, or keep it in a column";
    Type "type": "it needs {}", "do that in the application, or use a type that the front compares";
    Collation "collation": "it orders or compares {} by a collation that the copy cannot follow",
        "give the column the collation \"C\", or order by another";
    Value "value": "it has {}", "write the value in its plain form, within the range of its type";
    Format "format": "it asks for {} in binary", "ask for that column as text, or leave it out";
    Setting "setting": "the session's {} is not one that the front serves", "leave {} at its default";
    Size "size": "it is too long or too deeply nested", "split it, or pass a long list as one array";
    Large "large": "it reads or returns many rows", "add an index on the master, or a LIMIT";
    Name "name": "{} is not known to be one table or column", "name a copied table or its column";
    NotCopied "not_copied": "{} is not copied", "give its table a primary key, and leave it in the selection";
    NotFollowed "not_followed": "the feed does not keep {}", "see the table's note in `nearcopy status`";
    Partial "partial": "the copy of {} may not be the rows that the role sees",
        "use a table without row security, a row filter or inheritance";
    Privilege "privilege": "the role may not read {}", "grant it SELECT there, and USAGE on the schema";
    Described "described": "the master describes it otherwise, or refuses it",
        "prepare it again, or give its parameters and columns explicit types";
    Transaction "transaction": "its transaction has written, or is not READ COMMITTED",
        "read before the first write or after the end, at READ COMMITTED";
    Pipeline "pipeline": "an earlier statement before the same Sync went to the master",
        "send a Sync before it";
    Stale "stale": "the copy of {} is older than pg_max_stale", "see the feed in `nearcopy status`";
    Behind "behind": "the feed has yet to deliver what the client, or a part of the copy, has seen",
        "see the feed in `nearcopy status`";
    Catalog "catalog": "definitions or grants are being read again", "nothing: it passes by itself";
    Store "store": "the local store failed", "see the log";
}

/// A cause, and what it is about. That is never a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reason {
    pub(crate) cause: Cause,
    subject: Option<Arc<str>>,
}

impl Cause {
    pub(crate) fn about(self, subject: impl AsRef<str>) -> Reason {
        Reason { cause: self, subject: Some(subject.as_ref().into()) }
    }
}

impl From<Cause> for Reason {
    fn from(cause: Cause) -> Self {
        Self { cause, subject: None }
    }
}

impl Reason {
    pub(crate) fn text(&self) -> String {
        self.fill(self.cause.texts()[0])
    }

    pub(crate) fn remedy(&self) -> String {
        self.fill(self.cause.texts()[1])
    }

    fn fill(&self, text: &str) -> String {
        text.replace("{}", self.subject.as_deref().unwrap_or_default())
    }
}
