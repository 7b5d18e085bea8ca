//! Ties a write to its table: looks up the columns, converts the values, and refuses what is wrong.

use super::{Action, Mutation, Verb, Write, addition};
use crate::{Catalog, Error, ErrorKind, Input, Key, Result, Table, Value};

/// The most memory a key may take, which keeps it within what the local store can index.
const MAX_KEY_WEIGHT: usize = 16 * 1024;

impl Write {
    /// Looks up the columns and converts the values.
    pub fn resolve(&self, catalog: &Catalog) -> Result<Mutation> {
        let table = catalog.table(&self.table)?;
        self.resolve_in(table).map_err(|error| error.in_table(&table.name))
    }

    pub(crate) fn resolve_in(&self, table: &Table) -> Result<Mutation> {
        let mut values = self.values_in(table)?;
        let action = self.action(table)?;
        let mut new_key = None;
        if let (Verb::Upsert, Action::Update(key)) = (self.verb, &action) {
            new_key = Some(take_key(table, key, &mut values)?);
        }

        let mutation = Mutation {
            table: table.clone(),
            additions: self.additions_in(table, &values)?,
            keeps_version: !self.increments.is_empty()
                && self.additions.is_empty()
                && values.is_empty()
                && self.etags.is_empty(),
            action,
            values,
            etags: self.etags.clone(),
            new_key,
            if_absent: self.if_absent,
        };
        self.require_version(&mutation)?;
        Ok(mutation)
    }

    fn action(&self, table: &Table) -> Result<Action> {
        Ok(match self.verb {
            _ if self.if_absent && self.verb != Verb::Upsert => {
                return Err(Error::invalid("only an upsert can require that there is no row"));
            }
            Verb::Insert if !self.etags.is_empty() => {
                return Err(Error::invalid("an insert has no row whose ETag could match"));
            }
            Verb::Insert if !self.key.is_empty() => {
                return Err(Error::invalid("an insert takes its key in the row"));
            }
            Verb::Insert => Action::Insert,
            Verb::Update | Verb::Upsert => Action::Update(table.parse_key(&self.key)?),
            Verb::Delete => Action::Delete(table.parse_key(&self.key)?),
        })
    }

    fn values_in(&self, table: &Table) -> Result<Vec<(usize, Value)>> {
        let mut values = Vec::with_capacity(self.values.len());
        for (name, input) in &self.values {
            let position = table.position(name)?;
            let value = table.columns[position].parse(input)?;
            table.columns[position].check_fit(&value)?;
            values.push((position, value));
        }
        values.sort_by_key(|(position, _)| *position);
        check_key_weight(table, &values)?;
        Ok(values)
    }

    fn additions_in(
        &self,
        table: &Table,
        values: &[(usize, Value)],
    ) -> Result<Vec<(usize, Value)>> {
        let increments = self.increments.iter().map(|(name, amount)| (name, Input::from(*amount)));
        let mut additions = Vec::new();
        for (name, amount) in
            self.additions.iter().map(|(name, amount)| (name, amount.clone())).chain(increments)
        {
            let position = table.position(name)?;
            let column = &table.columns[position];
            let taken = table.key.contains(&position)
                || table.version.is_some_and(|(version, _)| version == position)
                || values.iter().chain(&additions).any(|(at, _)| *at == position);
            if taken || column.generated || !matches!(self.verb, Verb::Update | Verb::Upsert) {
                let message = "only an update or upsert can add to it, once, and if it is no key, version or generated column";
                return Err(column.blame(Error::invalid(message)));
            }
            additions.push((position, addition::amount(column, &amount)?));
        }
        Ok(additions)
    }

    fn require_version(&self, mutation: &Mutation) -> Result<()> {
        let only_adds = mutation.values.is_empty() && !mutation.additions.is_empty();
        if let (Verb::Update, Action::Update(key), Some((version, _))) =
            (self.verb, &mutation.action, mutation.table.version)
            && mutation.value(version).is_none()
            && self.etags.is_empty()
            && !self.any_version
            && !only_adds
        {
            let column = &mutation.table.columns[version].name;
            let message = format!("an update must give the {column:?} it read, or the row's ETag");
            return Err(ErrorKind::VersionRequired.because(message).at_key(key.clone()));
        }
        Ok(())
    }
}

/// The key's values for the row that an upsert may insert. `values` may repeat them, and loses them.
fn take_key(
    table: &Table,
    key: &Key,
    values: &mut Vec<(usize, Value)>,
) -> Result<Vec<(usize, Value)>> {
    let mut parts = Vec::new();
    for (position, part) in table.key.iter().zip(key.iter()) {
        let column = &table.columns[*position];
        let given = values
            .extract_if(.., |(at, _)| at == position)
            .next()
            .map_or_else(|| part.clone(), |(_, given)| given);
        if part.is_null() {
            return Err(column.blame(Error::invalid("an upsert needs a value for it")));
        }
        if column.collation.fold(&given).compare(&column.collation.fold(part)).is_ne() {
            return Err(column.blame(Error::invalid(format!(
                "the row gives `{given}` for it, and the key `{part}`"
            ))));
        }
        column.check_fit(&given)?;
        parts.push((*position, given));
    }
    check_key_weight(table, &parts)?;
    Ok(parts)
}

fn check_key_weight(table: &Table, values: &[(usize, Value)]) -> Result<()> {
    let in_key = values.iter().filter(|(position, _)| table.key.contains(position));
    match in_key.map(|(_, value)| value.weight()).sum::<usize>() {
        ..=MAX_KEY_WEIGHT => Ok(()),
        _ => Err(ErrorKind::TooLarge.because("a key may have at most 16 KiB")),
    }
}
