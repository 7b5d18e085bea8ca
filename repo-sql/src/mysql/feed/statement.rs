//! What a logged statement does. Any that is not known here may have changed any row.

use std::collections::BTreeSet;

use nearcopy_core::Table;

use super::alteration::Alteration;
use crate::mysql::lexer::{Lexer, Token};

/// Kinds of object that can be made, changed and dropped with no effect on a table's rows.
const ROWLESS: [&str; 17] = [
    "view",
    "trigger",
    "procedure",
    "function",
    "event",
    "package",
    "library",
    "user",
    "role",
    "server",
    "tablespace",
    "logfile",
    "instance",
    "resource",
    "reference",
    "database",
    "schema",
];
const HOLDS_ROWS: [&str; 4] = ["table", "tables", "index", "sequence"];
/// The kind of object comes within this many tokens, after such as a view's definer.
const MAX_MODIFIERS: usize = 24;

#[derive(Debug, PartialEq)]
pub(super) enum Statement {
    Begin,
    Commit,
    Rollback,
    /// Each with the savepoint's name, unless the server may take another spelling for the same.
    Savepoint(Option<String>),
    RollbackTo(Option<String>),
    XaStart,
    XaEnd(Xid),
    XaCommit(Xid),
    XaRollback(Xid),

    /// It changes no row, and no table's columns.
    Harmless,
    Truncate {
        database: Option<String>,
        table: String,
    },
    /// It alters, renames, replaces or drops tables that it names.
    Redefines(Names),
    /// It may copy the rows of tables that it names, and compute their generated columns again.
    Rebuilds(Names),
    /// The same, and it drops an index of theirs other than the primary key.
    DropsIndex(Names),
    DropsDatabase(Names),
    /// By way of triggers, views, functions and cascades, it can reach any table. The role that
    /// follows the log need not be allowed to see those, and they may be gone by now.
    Writes,
}

/// An XA transaction's name, as the server writes it each time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Xid(String);

/// Whatever could be a name in a statement.
#[derive(Debug, PartialEq)]
pub(super) enum Names {
    /// In lower case.
    Among(BTreeSet<String>),
    Any,
}

impl Names {
    fn of<'a>(tokens: impl Iterator<Item = Token<'a>>) -> Self {
        let mut names = BTreeSet::new();
        for token in tokens {
            if token == Token::Unreadable {
                return Self::Any;
            }
            names.extend(token.name().map(str::to_lowercase));
        }
        Self::Among(names)
    }

    pub(super) fn include(&self, name: &str) -> bool {
        match self {
            Self::Among(names) => names.contains(&name.to_lowercase()),
            Self::Any => true,
        }
    }

    /// Whether they can stand for `table`, in a session whose default is `database`.
    pub(super) fn may_mean(&self, table: &Table, database: &str) -> bool {
        let [schema, name] = table.origin.as_slice() else { return true };
        (schema.to_lowercase() == database.to_lowercase() || self.include(schema))
            && self.include(name)
    }
}

impl Statement {
    pub(super) fn parse(mut tokens: Lexer<'_>) -> Self {
        skip_statement_settings(&mut tokens);
        let Some(verb) = tokens.next() else { return Self::Harmless };
        let Token::Word(verb) = verb else { return Self::Redefines(Names::Any) };
        let next = Vec::from_iter(tokens.clone().take(2));
        let next_is =
            |keywords: &[&str]| next.first().is_some_and(|token| token.is_among(keywords));

        match verb.to_ascii_lowercase().as_str() {
            "begin" if next.is_empty() => Self::Begin,
            "commit" if next.is_empty() => Self::Commit,
            "rollback" if next.is_empty() => Self::Rollback,
            "rollback" => Self::RollbackTo(savepoint(tokens)),
            "savepoint" => Self::Savepoint(savepoint(tokens)),
            "xa" => xa(tokens),

            "release" | "grant" | "revoke" | "flush" => Self::Harmless,
            "set" if next_is(&["password", "default"]) => Self::Harmless,
            // MariaDB also has an `ANALYZE` that runs a statement.
            "analyze" if next_is(&["table", "tables"]) => Self::Harmless,
            "rename" if next_is(&["user"]) => Self::Harmless,

            "truncate" => truncation(tokens),
            "optimize" => Self::Rebuilds(Names::of(tokens)),
            "rename" | "repair" => Self::Redefines(Names::of(tokens)),
            "create" => definition(Verb::Create, tokens),
            "alter" => definition(Verb::Alter, tokens),
            "drop" => definition(Verb::Drop, tokens),
            _ => Self::Writes,
        }
    }
}

/// Skips MariaDB's `SET STATEMENT name = value FOR`.
fn skip_statement_settings(tokens: &mut Lexer<'_>) {
    let mut rest = tokens.clone();
    if ["set", "statement"].iter().all(|keyword| rest.next().is_some_and(|token| token.is(keyword)))
        && rest.any(|token| token.is("for"))
    {
        *tokens = rest;
    }
}

fn savepoint(tokens: Lexer<'_>) -> Option<String> {
    tokens.last()?.name().filter(|name| name.is_ascii()).map(str::to_ascii_lowercase)
}

fn xa(mut tokens: Lexer<'_>) -> Statement {
    let Some(verb) = tokens.next() else { return Statement::Writes };
    let xid = Xid(format!("{:?}", Vec::from_iter(tokens)));
    match verb {
        verb if verb.is("start") => Statement::XaStart,
        verb if verb.is("end") => Statement::XaEnd(xid),
        verb if verb.is("commit") => Statement::XaCommit(xid),
        verb if verb.is("rollback") => Statement::XaRollback(xid),
        _ => Statement::Writes,
    }
}

fn truncation(tokens: Lexer<'_>) -> Statement {
    let mut parts = Vec::from_iter(tokens.clone().take(6));
    if parts.first().is_some_and(|first| first.is("table")) {
        parts.remove(0);
    }

    let name = |token: &Token<'_>| token.name().map(str::to_owned);
    let target = match parts.as_slice() {
        [table] => name(table).map(|table| (None, table)),
        [database, Token::Symbol(b'.'), table] => name(database).map(Some).zip(name(table)),
        _ => None,
    };
    match target {
        Some((database, table)) => Statement::Truncate { database, table },
        None => Statement::Redefines(Names::of(tokens)),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Create,
    Alter,
    Drop,
}

fn definition(verb: Verb, mut tokens: Lexer<'_>) -> Statement {
    let mut modifiers = Vec::new();
    let object = loop {
        match tokens.next() {
            Some(token) if token.is_among(&ROWLESS) || token.is_among(&HOLDS_ROWS) => {
                break token;
            }
            Some(token) if modifiers.len() < MAX_MODIFIERS => modifiers.push(token),
            _ => return Statement::Redefines(Names::Any),
        }
    };
    let has = |modifier| modifiers.iter().any(|token| token.is(modifier));
    let replaces = has("replace");

    if object.is_among(&["database", "schema"]) && (verb == Verb::Drop || replaces) {
        return Statement::DropsDatabase(Names::of(tokens));
    }
    if object.is_among(&ROWLESS) {
        return Statement::Harmless;
    }

    // In rows, a table that is made from a query is logged without the query.
    let runs_query = verb == Verb::Create && has_query(tokens.clone());
    // A MERGE table is a way to write to its members under another name.
    let merges = tokens.clone().any(|token| token.is("union"));
    match verb {
        Verb::Create if runs_query && replaces => Statement::Redefines(Names::Any),
        Verb::Create if runs_query => Statement::Writes,
        Verb::Create if !replaces && object.is("index") => Statement::Rebuilds(Names::of(tokens)),
        Verb::Create if !replaces && !merges => Statement::Harmless,
        Verb::Drop if has("temporary") => Statement::Harmless,
        Verb::Drop if object.is("index") => index_removal(tokens),
        // With IGNORE, a new unique index deletes the rows that are in its way.
        Verb::Alter if object.is("table") && !has("ignore") => alteration(tokens),
        Verb::Create | Verb::Alter | Verb::Drop => Statement::Redefines(Names::of(tokens)),
    }
}

fn index_removal(tokens: Lexer<'_>) -> Statement {
    let table = Names::of(tokens.clone().skip_while(|token| !token.is("on")));
    match Names::of(tokens).include("primary") {
        true => Statement::Redefines(table),
        false => Statement::DropsIndex(table),
    }
}

fn alteration(tokens: Lexer<'_>) -> Statement {
    let tokens = Vec::from_iter(tokens);
    let rest = match tokens.as_slice() {
        [first, second, rest @ ..] if first.is("if") && second.is("exists") => rest,
        all => all,
    };
    let length = if rest.get(1) == Some(&Token::Symbol(b'.')) { 3 } else { 1 };
    let (name, clauses) = rest.split_at(length.min(rest.len()));
    let has_name = name.iter().step_by(2).all(|part| part.name().is_some());

    let table = Names::of(name.iter().cloned());
    match if has_name { Alteration::of(clauses) } else { Alteration::ReachesOthers } {
        Alteration::KeepsRows => Statement::Rebuilds(table),
        Alteration::DropsIndex => Statement::DropsIndex(table),
        Alteration::ChangesItsTable => Statement::Redefines(table),
        Alteration::ReachesOthers => Statement::Redefines(Names::of(tokens.into_iter())),
    }
}

fn has_query(mut tokens: Lexer<'_>) -> bool {
    while let Some(token) = tokens.next() {
        let bounds_partition =
            || tokens.clone().next().is_some_and(|next| next.is_among(&["less", "in"]));
        if token.is("select") || (token.is("values") && !bounds_partition()) {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mysql::lexer::{Charset, Syntax};

    fn parse(text: &str) -> Statement {
        let syntax = Syntax { charset: Charset::Utf8, ..Syntax::default() };
        Statement::parse(Lexer::new(text.as_bytes(), syntax))
    }

    #[test]
    fn what_changes_no_row_is_harmless() {
        for text in [
            "# nothing",
            "/* truncate t */ GRANT SELECT ON t TO a",
            "ANALYZE TABLE t",
            "CREATE TABLE IF NOT EXISTS t (a int) PARTITION BY LIST (a) (PARTITION p VALUES IN (1))",
            "CREATE OR REPLACE ALGORITHM=MERGE DEFINER=`a`@`b` SQL SECURITY DEFINER VIEW v AS SELECT * FROM t",
            "CREATE DEFINER=`a`@`b` TRIGGER g AFTER INSERT ON t FOR EACH ROW DELETE FROM u",
            "DROP /*!40005 TEMPORARY */ TABLE IF EXISTS `t`",
        ] {
            assert_eq!(parse(text), Statement::Harmless, "{text}");
        }
    }

    #[test]
    fn what_is_not_known_may_write_anywhere() {
        for text in [
            "/* flush */ UPDATE t SET a = 1",
            "ANALYZE DELETE FROM t",
            "SELECT `shop`.`f`()",
            "BEGIN NOT ATOMIC DELETE FROM t; END",
            "CREATE TEMPORARY TABLE u SELECT f()",
            "SET STATEMENT max_statement_time = 1 FOR DELETE FROM t",
            "FROBNICATE",
        ] {
            assert_eq!(parse(text), Statement::Writes, "{text}");
        }
    }

    #[test]
    fn a_definition_reaches_the_tables_that_it_names() {
        for text in [
            "alter online ignore table T add b int comment 'u'",
            "SET STATEMENT lock_wait_timeout = 1 FOR ALTER TABLE t DROP a",
            "RENAME TABLE x TO `t` /* u */",
            "CREATE OR REPLACE TABLE t (a int)",
            "CREATE TABLE m (a int) ENGINE = MERGE UNION (t)",
            "DROP INDEX `PRIMARY` ON t",
            "ALTER TABLE t ADD u int, ADD INDEX (u)",
            "ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES u (id) ON DELETE CASCADE",
            "ALTER TABLE t COMMENT 'x' ENGINE = MEMORY",
            "ALTER TABLE t DROP PARTITION p",
            "ALTER TABLE t CONVERT TO CHARACTER SET latin1",
            "ALTER TABLE t REORGANIZE PARTITION p INTO (PARTITION q VALUES IN (1))",
            "ALTER IGNORE TABLE t ADD UNIQUE (a)",
            "ALTER TABLE x ADD INDEX (a), RENAME TO t",
            "ALTER TABLE x EXCHANGE PARTITION p WITH TABLE t",
            "TRUNCATE t WAIT 1",
        ] {
            let Statement::Redefines(names) = parse(text) else { panic!("{text}") };
            assert!(names.include("t") && !names.include("u"), "{text}");
        }
        assert!(matches!(parse("CREATE UNIQUE INDEX i ON t (a)"), Statement::Rebuilds(_)));
        assert!(matches!(parse("CREATE OR REPLACE SCHEMA s"), Statement::DropsDatabase(_)));
    }

    #[test]
    fn an_alteration_that_keeps_the_rows_only_rebuilds() {
        for clauses in [
            "NOWAIT ADD INDEX (a, b), ALTER c SET DEFAULT 1",
            "WAIT 5 DEFAULT CHARACTER SET = utf8mb4 COLLATE utf8mb4_bin, CHARSET latin1",
            "REORGANIZE PARTITION p INTO (PARTITION q VALUES LESS THAN (1), PARTITION p VALUES LESS THAN MAXVALUE)",
        ] {
            assert!(
                matches!(parse(&format!("ALTER TABLE s.t {clauses}")), Statement::Rebuilds(_)),
                "{clauses}"
            );
        }
    }

    #[test]
    fn a_truncation_names_one_table() {
        let expected = Statement::Truncate { database: Some("a b".into()), table: "T".into() };
        assert_eq!(parse("-- x\ntruncate /* y */ TABLE `a b` . T"), expected);
    }
}
