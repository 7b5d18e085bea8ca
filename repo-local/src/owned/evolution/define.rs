//! Creating the application's tables, and changing them all together or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::blocking;
use nearcopy_core::capability::{DefineCapability, Evolution, Fields};
use nearcopy_core::{
    Error, ErrorKind, Index, Members, OnDelete, Order, Result, Table, TableSchema,
};

use super::path::Path;
use crate::Local;
use crate::owned::references::{enforced, targets};
use crate::storage::Engine;
use crate::table::{Builder, Built, Edit, Stored};

#[async_trait]
impl DefineCapability for Local {
    async fn define(&self, tables: Vec<Table>, evolution: &Evolution) -> Result<()> {
        let (lock, engine, evolution) =
            (self.lock_for_writing().await?, self.engine().clone(), evolution.clone());
        blocking(move || (define(&engine, &tables, &evolution), lock).0).await
    }

    fn owns(&self, table: &str) -> bool {
        self.engine().published.load().tables.get(table).is_some_and(|stored| !stored.copy)
    }

    async fn evolve(&self, evolution: &Evolution) -> Result<u64> {
        let mut total = 0;
        let catalog = self.engine().state().catalog.clone();
        for table in catalog.tables() {
            total += self.rewrite(&table.name, evolution).await?;
        }
        Ok(total)
    }
}

fn define(engine: &Arc<Engine>, tables: &[Table], evolution: &Evolution) -> Result<()> {
    let existing = engine.state().tables.clone();
    let mut wanted: BTreeMap<_, _> =
        tables.iter().map(|table| (table.name.clone(), (**table).clone())).collect();
    let mut sources = BTreeMap::new();
    let mut problems = Vec::new();
    let mut removed = Vec::new();
    for stored in existing.values().filter(|stored| !stored.copy) {
        let (name, mut report) = (&stored.table.name, Vec::new());
        let path =
            Path::new(stored, evolution, |name| wanted.get(name).map(|schema| schema.layout));
        let new = path.name.as_ref().and_then(|name| wanted.get_mut(name));
        if path.name.is_some() && new.is_none() {
            continue;
        }
        let mut changed = path.name.as_ref() != Some(name);
        if changed {
            removed.push(name);
        }
        if let Some(new) = new {
            report = path.compare(stored, new);
            let layout = |schema: &TableSchema| {
                let columns = schema
                    .columns
                    .iter()
                    .map(|c| (c.id, c.name.clone(), c.ty.clone(), c.range, c.nullable));
                (schema.layout, columns.collect::<Vec<_>>())
            };
            changed |= layout(new) != layout(&stored.table);
            if sources.insert(new.name.clone(), (stored, path)).is_some() {
                report.push("two stored tables would get one name".into());
            }
        }
        report.extend(
            (changed && evolution.frozen)
                .then(|| "its layout changed, and layouts are frozen".into()),
        );
        problems.extend(report.into_iter().map(|problem| format!("{name}: {problem}")));
    }
    let keys: BTreeMap<_, _> =
        (existing.values().filter(|stored| !stored.copy && !removed.contains(&&stored.table.name)))
            .map(|stored| stored.table.clone())
            .chain(tables.iter().cloned())
            .map(|table| (table.name.clone(), table))
            .collect();
    for table in keys.values().filter(|table| !wanted.contains_key(&table.name)) {
        let dangling =
            enforced(table).filter(|(_, reference, _)| !keys.contains_key(&reference.table));
        problems.extend(dangling.map(|(_, to, _)| {
            format!("{}: it refers to {}, which would be gone", table.name, to.table)
        }));
    }
    for schema in wanted.values_mut() {
        let name = schema.name.clone();
        let mut report = link(schema, &keys);
        report.extend(
            existing
                .get(&name)
                .filter(|stored| stored.copy)
                .map(|_| "a copied table has this name".into()),
        );
        report.extend((name.len() > 1000).then(|| "the name is longer than 1000 bytes".into()));
        problems.extend(report.into_iter().map(|problem| format!("{name}: {problem}")));
    }
    if !problems.is_empty() {
        problems.sort();
        return Err(Error::invalid(format!(
            "the store cannot take these tables:\n  {}",
            problems.join("\n  ")
        )));
    }

    let mut built = Vec::new();
    for (name, schema) in wanted {
        let (table, source) = (Table::new(schema)?, sources.get(&name));
        built.push(match source {
            Some((stored, path)) if path.converts() => {
                (convert(engine, stored, path, table, evolution)?, true)
            }
            Some((stored, _)) if stored.table == table => continue,
            Some((stored, _)) => {
                let relinked = stored.table.foreign_keys != table.foreign_keys;
                (Builder::alter(engine, stored, table)?, relinked)
            }
            None => (Builder::new(engine, table, false)?.finish()?, false),
        });
    }

    // The checks read the new trees, which the published snapshot is too old to have.
    engine.writer().publish(None);
    let target = |name: &String| {
        let new = built.iter().map(|(built, _)| &built.stored).find(|new| new.table.name == *name);
        new.or_else(|| existing.get(name).filter(|_| !removed.contains(&name)).map(Arc::as_ref))
    };
    for (built, relinked) in &built {
        built.check_unique(engine)?;
        if *relinked {
            check_references(engine, &built.stored, target)?;
        }
    }

    engine.directory.mark_owned()?;
    let mut edit = Edit::new(engine, engine.state());
    removed.iter().for_each(|name| edit.remove_table(name));
    built.iter().try_for_each(|(built, _)| edit.replace(built.stored.clone()))?;
    edit.commit()?;
    engine.sync()
}

/// Completes each reference with its target's key and an index, and lists those that cannot work.
fn link(schema: &mut TableSchema, tables: &BTreeMap<String, Table>) -> Vec<String> {
    let mut problems = Vec::new();
    for reference in schema.foreign_keys.iter_mut().filter(|key| key.on_delete.is_some()) {
        let [(here, there)] = reference.columns.as_mut_slice() else { continue };
        let Some(column) = schema.columns.iter().find(|column| column.name == *here) else {
            problems.push(format!("there is no column {here} to refer with"));
            continue;
        };
        let member = column.ty.member(Members::Values);
        let key: Vec<_> =
            tables.get(&reference.table).iter().flat_map(|table| table.key_columns()).collect();
        match key.as_slice() {
            [key] if key.ty == *member.unwrap_or(&column.ty) && key.collation.is_exact() => {
                there.clone_from(&key.name)
            }
            [] => problems
                .push(format!("{here} refers to {}, which is no local table", reference.table)),
            _ => problems
                .push(format!("{here} does not have the type of the key of {}", reference.table)),
        }
        if reference.on_delete == Some(OnDelete::Nullify) && member.is_none() && !column.nullable {
            problems.push(format!("{here} cannot be nullified, since it is not nullable"));
        }
        schema.indexes.push(match member {
            Some(_) => Index::on_members(&*here, Members::Values),
            None => Index::on([Order::ascending(&*here)]),
        });
    }
    problems
}

fn convert(
    engine: &Arc<Engine>,
    stored: &Stored,
    path: &Path,
    table: Table,
    evolution: &Evolution,
) -> Result<Built> {
    let mut builder = Builder::new(engine, table.clone(), false)?;
    let mut done = 0;
    stored.scan(engine, |_, row| {
        let old: Fields = stored
            .table
            .columns
            .iter()
            .map(|c| c.name.clone())
            .zip(row.values().to_vec())
            .collect();
        let new = path
            .convert(old.clone(), &table)
            .map_err(|error| error.in_table(&table.name).at_key(row.key()))?;
        if new.key() != row.key() {
            return Err(Error::invalid("a conversion changed the key")
                .in_table(&table.name)
                .at_key(row.key()));
        }
        builder.push(new.values())?;
        done += 1;
        evolution.report(&old, &new, done);
        Ok(())
    })?;
    builder.finish()
}

fn check_references<'a>(
    engine: &Engine,
    stored: &Stored,
    find: impl Fn(&String) -> Option<&'a Stored>,
) -> Result<()> {
    for (position, reference, _) in enforced(&stored.table) {
        let Some(target) = find(&reference.table) else { continue };
        stored.scan(engine, |view, row| {
            for value in targets(&row, position) {
                if target.get(view, &value.clone().into())?.is_none() {
                    let message = format!(
                        "it refers to row {value} of {}, which does not exist",
                        reference.table
                    );
                    return Err(ErrorKind::Constraint
                        .because(message)
                        .in_table(&stored.table.name)
                        .at_key(row.key()));
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}
