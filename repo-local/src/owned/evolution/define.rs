//! Creating the application's tables, and changing them all together or not at all.

use std::sync::Arc;

use async_trait::async_trait;
use nearcopy_core::backend::blocking;
use nearcopy_core::capability::{DefineCapability, Evolution};
use nearcopy_core::{ErrorKind, Result, Table};

use super::convert::Converter;
use super::plan::{Change, Plan, Source};
use crate::Local;
use crate::owned::locks::Writer;
use crate::owned::references::{enforced, targets};
use crate::storage::Engine;
use crate::table::{Builder, Built, Edit, Stored};

#[async_trait]
impl DefineCapability for Local {
    async fn define(&self, tables: Vec<Table>, evolution: &Evolution) -> Result<()> {
        let Some(claimed) = self.try_define(tables.clone(), evolution, None).await? else {
            return Ok(());
        };
        let in_use = "it cannot change while a transaction uses it, so bind its types before that";
        let writer = self.0.locks.writer().await;
        let writer = writer.map_err(|error| error.context(in_use).in_table(&claimed))?;
        self.try_define(tables, evolution, Some(writer)).await.map(drop)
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

        let locks = (self.0.locks.writer().await?, self.0.locks.step().await?);
        let local = self.clone();
        blocking(move || (local.sweep_objects(), locks).0).await.map(|()| total)
    }
}

impl Local {
    /// Does nothing but name a table, if another `writer` has claimed one that it concerns.
    async fn try_define(
        &self,
        tables: Vec<Table>,
        evolution: &Evolution,
        writer: Option<Writer>,
    ) -> Result<Option<String>> {
        let locks = (writer, self.0.locks.step().await?);
        let (local, evolution) = (self.clone(), evolution.clone());
        blocking(move || {
            let _locks = locks;
            let plan = Plan::new(&local.engine().state().tables, &tables, &evolution)?;
            let mut concerned = plan.concerned().into_iter();
            if let Some(claimed) = concerned.find(|table| local.0.locks.is_claimed(table)) {
                return Ok(Some(claimed.to_owned()));
            }

            carry_out(local.engine(), &plan, &evolution)?;
            if plan.may_drop_objects() {
                local.sweep_objects()?;
            }
            Ok(None)
        })
        .await
    }
}

fn carry_out(engine: &Arc<Engine>, plan: &Plan, evolution: &Evolution) -> Result<()> {
    let Plan { removed, changes } = plan;
    if removed.is_empty() && changes.is_empty() {
        return Ok(());
    }
    let existing = engine.state().tables.clone();
    let built = changes.iter().map(|change| build(engine, change, evolution));
    let built = built.collect::<Result<Vec<_>>>()?;

    // The checks read the new trees, which the published snapshot is too old to have.
    engine.writer().publish(None);
    let target = |name: &String| {
        let new = built.iter().map(|built| &built.stored).find(|new| new.table.name == *name);
        new.or_else(|| existing.get(name).map(Arc::as_ref))
    };
    for (change, built) in changes.iter().zip(&built) {
        check_fit(engine, change, &built.stored, evolution)?;
        built.check_unique(engine)?;
        if change.may_break_references() {
            check_references(engine, &built.stored, target)?;
        }
    }

    engine.directory.mark_owned()?;
    let mut edit = Edit::new(engine, engine.state());
    removed.iter().for_each(|stored| edit.remove_table(&stored.table.name));
    built.iter().try_for_each(|built| edit.replace(built.stored.clone()))?;
    edit.commit()?;
    engine.sync()
}

fn build(engine: &Arc<Engine>, change: &Change, evolution: &Evolution) -> Result<Built> {
    let table = change.table.clone();
    let Some(Source { stored, path, comparison }) = &change.source else {
        return Builder::new(engine, table, false)?.finish();
    };
    let dormant = comparison.dormant.clone();
    match comparison.converts {
        true => Converter::new(&path.steps, table, comparison).run(engine, stored, evolution),
        false => Builder::rebuild(engine, stored, table, dormant, &|_| false, |_| Ok(())),
    }
}

/// Refuses values that their column holds, and the program's type for it does not.
fn check_fit(
    engine: &Engine,
    change: &Change,
    stored: &Stored,
    evolution: &Evolution,
) -> Result<()> {
    let table = &stored.table;
    let mut fits = Vec::new();
    for column in table.columns.iter().filter(|column| change.is_untried(column)) {
        let name = &column.name;
        fits.extend(evolution.fits(&table.name, name).into_iter().map(|fit| (name, fit)));
    }
    if fits.is_empty() {
        return Ok(());
    }

    stored.scan(engine, |_, row| {
        fits.iter().try_for_each(|(name, fit)| {
            fit(&row).map_err(|error| {
                let cause = format!("field {name} cannot hold what is stored, so convert it");
                error.context(cause).in_table(&table.name).at_key(row.key())
            })
        })
    })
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
