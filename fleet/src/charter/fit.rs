//! Holding a member's own settings against its fleet's. What a member does not set, it inherits.

use nearcopy_core::backend::{Expr, Login, RowFilter};
use nearcopy_core::{
    Catalog, Error, ErrorKind, Result, Selection, Table, TableRules, TableSchema, Versioning,
};

use crate::format::Charter;

fn refusal(reason: String) -> Error {
    ErrorKind::Forbidden.because(reason)
}

/// Rows that one role may read are not served under another.
pub(crate) fn require_same_role(charter: &Charter, login: &Login) -> Result<()> {
    if charter.user == login.user {
        return Ok(());
    }
    let Charter { user, .. } = charter;
    Err(refusal(format!(
        "the fleet reads its master as {user:?}, and this member as {:?}",
        login.user
    )))
}

/// The part of a fleet's tables that one member copies.
pub(crate) struct Share {
    pub(crate) selection: Selection,
    /// Whether that is all of them, as a relay's must be.
    pub(crate) is_whole: bool,
}

impl Share {
    /// Fails if `own` asks for more than `fleet`, which has made the catalog `carried` if it is known.
    pub(crate) fn of(
        own: &Selection,
        fleet: &Selection,
        carried: Option<&Catalog>,
        login: &Login,
    ) -> Result<Self> {
        let (own, fleet) = (&own.in_schema(&login.schema), &fleet.in_schema(&login.schema));
        let mut share = Self { selection: fleet.clone(), is_whole: true };
        share.choose_tables(own, fleet, carried)?;
        carried.into_iter().for_each(|carried| share.withhold_for_slips(own, fleet, carried));

        let is_other = own.version_column.is_some() && own.version_column != fleet.version_column;
        if is_other
            || (own.versioning != Versioning::default() && own.versioning != fleet.versioning)
        {
            return Err(refusal("its version_column or version_by is not the fleet's".into()));
        }
        for (name, rules) in
            own.tables.iter().filter(|(name, _)| fleet.takes(name) && own.takes(name))
        {
            let table = carried.and_then(|carried| carried.get(name));
            share.add_rules(name, rules, table).map_err(|error| error.in_table(name))?;
        }
        // They have no effect, but `check` should say if the master has no such table.
        for (name, rules) in own.tables.iter().filter(|(name, _)| !fleet.takes(name)) {
            share.selection.tables.entry(name.clone()).or_insert_with(|| rules.clone());
        }
        Ok(share)
    }

    /// The relay judges the fleet's own rules, against all of the master's tables.
    fn withhold_for_slips(&mut self, own: &Selection, fleet: &Selection, carried: &Catalog) {
        let mut added = own.clone();
        let is_known = |name: &String| fleet.excludes(name) || carried.skipped().contains_key(name);
        added.exclude.retain(|name| !is_known(name));
        // The relay lists the name of a section that matches nothing as skipped.
        added.tables.retain(|name, rules| match fleet.tables.get(name) {
            Some(fleets) => fleets != rules,
            None => !is_known(name),
        });
        if self.selection.withhold_for(&added, &carried.tables()) {
            self.is_whole = false;
        }
    }

    fn choose_tables(
        &mut self,
        own: &Selection,
        fleet: &Selection,
        carried: Option<&Catalog>,
    ) -> Result<()> {
        for name in own.exclude.iter().filter(|name| !fleet.exclude.contains(name)) {
            self.selection.exclude.push(name.clone());
            self.is_whole = false;
        }
        let is_among =
            |a: &Selection, b: &Selection| a.include.iter().all(|it| b.include.contains(it));
        if own.include.is_empty() || (is_among(own, fleet) && is_among(fleet, own)) {
            return Ok(());
        }

        self.is_whole = false;
        self.selection.include.clone_from(&own.include);
        let is_pattern = |name: &&String| name.contains(['*', '?']);
        if let Some(name) = own.include.iter().find(|name| !is_pattern(name) && !fleet.takes(name))
        {
            return Err(refusal(format!("the fleet does not carry table {name:?}")));
        }

        // A pattern goes no further than the fleet's own list.
        let Some(carried) = carried.filter(|_| !fleet.include.is_empty()) else { return Ok(()) };
        let names = Vec::from_iter(carried.tables().iter().map(|table| table.name.clone()));
        self.selection.include.retain(|name| !is_pattern(&name) || fleet.include.contains(name));
        for pattern in
            own.include.iter().filter(|name| is_pattern(name) && !fleet.include.contains(name))
        {
            let mut alone = own.clone();
            alone.include = vec![pattern.clone()];
            alone.exclude.clear();
            let before = self.selection.include.len();
            self.selection.include.extend(names.iter().filter(|name| alone.takes(name)).cloned());
            if self.selection.include.len() == before {
                return Err(refusal(format!(
                    "the fleet carries no table that matches {pattern:?}"
                )));
            }
        }
        Ok(())
    }

    fn add_rules(&mut self, name: &str, own: &TableRules, carried: Option<&Table>) -> Result<()> {
        let fleets_version = self.selection.version_column.clone();
        let rules = self.selection.tables.entry(name.to_owned()).or_default();
        let fleet = rules.clone();
        let key = carried.map(|table| Vec::from_iter(table.key_columns().map(|c| c.name.clone())));
        if own.key.is_some() && own.key != fleet.key && own.key != key {
            return Err(refusal("its key is not the one that the fleet has for it".into()));
        }
        if own.version_column.is_some()
            && own.version_column != fleet.version_column.clone().or(fleets_version)
        {
            return Err(refusal("its version_column is not the fleet's".into()));
        }

        let is_there = |column: &String| carried.map(|table| table.position(column).is_ok());
        let is_left_out = |column: &String| {
            let is_unlisted = fleet.columns.as_ref().is_some_and(|listed| !listed.contains(column));
            fleet.exclude_columns.contains(column)
                || (is_unlisted && is_there(column) != Some(true))
        };
        if let Some(column) = own
            .columns
            .iter()
            .flatten()
            .find(|column| is_left_out(column) && !own.exclude_columns.contains(column))
        {
            return Err(refusal(format!("the fleet does not carry column {column:?}")));
        }
        let excluded =
            Vec::from_iter(own.exclude_columns.iter().filter(|c| !is_left_out(c)).cloned());
        // One that is misspelt would hide nothing.
        if let Some((table, column)) =
            carried.zip(excluded.iter().find(|c| is_there(c) == Some(false)))
        {
            table
                .position(column)
                .map_err(|error| refusal(format!("exclude_columns: {}", error.message())))?;
        }

        if !excluded.is_empty() || (own.columns.is_some() && own.columns != fleet.columns) {
            self.is_whole = false;
            rules.columns = own.columns.clone().or(fleet.columns.clone());
            rules.exclude_columns.extend(excluded);
            // Those that it has the columns for come with the table.
            rules.indexes.clear();
        }
        if own.filter.is_some() && (&own.filter, &own.params) != (&fleet.filter, &fleet.params) {
            carried.map_or(Ok(()), |table| require_fewer_rows(own, table))?;
            self.is_whole = false;
            rules.filter.clone_from(&own.filter);
            rules.params.clone_from(&own.params);
        }

        let indexes =
            Vec::from_iter(own.indexes.iter().filter(|it| !rules.indexes.contains(it)).cloned());
        rules.indexes.extend(indexes);
        rules.joins.retain(|join| own.joins.iter().all(|own| own.name != join.name));
        rules.joins.extend(own.joins.iter().cloned());
        Ok(())
    }
}

/// A filter is known to pass no more rows only if it has each of the fleet's conditions.
fn require_fewer_rows(own: &TableRules, carried: &Table) -> Result<()> {
    let Some(RowFilter { filter: fleets, .. }) = &carried.row_filter else { return Ok(()) };
    let mut schema = TableSchema::clone(carried);
    schema.row_filter =
        own.filter.clone().map(|filter| RowFilter { filter, params: own.params.clone() });
    let filtered = Table::new(schema).map_err(|error| refusal(error.message().to_owned()))?;

    let conditions = |table: &Table| match table.membership() {
        Expr::And(conditions) => conditions.clone(),
        only => vec![only.clone()],
    };
    match conditions(carried).iter().all(|condition| conditions(&filtered).contains(condition)) {
        true => Ok(()),
        false => Err(refusal(format!(
            "the fleet carries only the rows that pass {fleets:?}; a member's filter must have that too, with the same params"
        ))),
    }
}
