//! Rewriting the rows that are stored in an old layout, a piece to a commit. It ends the
//! dormant columns.

use std::sync::Arc;

use nearcopy_core::Result;
use nearcopy_core::backend::blocking;
use nearcopy_core::capability::Evolution;

use crate::Local;
use crate::codec::row;
use crate::storage::{Engine, Pieces};
use crate::table::{Edit, Layouts, Stored};

/// How far the rewriting of one table has come.
struct Rewrite {
    table: String,
    evolution: Evolution,
    /// What is left of the rows, once their first piece was read.
    left: Option<Pieces>,
    rewritten: u64,
    finished: bool,
}

impl Local {
    /// Returns how many rows were rewritten. Transactions get their turn between the pieces.
    pub(super) async fn rewrite(&self, table: &str, evolution: &Evolution) -> Result<u64> {
        let mut rewrite = Rewrite {
            table: table.to_owned(),
            evolution: evolution.clone(),
            left: None,
            rewritten: 0,
            finished: false,
        };
        while !rewrite.finished {
            let locks = (self.0.locks.writer().await?, self.0.locks.step().await?);
            let engine = self.engine().clone();
            rewrite = blocking(move || {
                let _locks = locks;
                rewrite.step(&engine).map(|()| rewrite)
            })
            .await?;
        }
        Ok(rewrite.rewritten)
    }
}

impl Rewrite {
    fn step(&mut self, engine: &Arc<Engine>) -> Result<()> {
        let mut edit = Edit::new(engine, engine.state());
        let found = edit.find(&self.table);
        let Some(stored) = found.filter(|own| !own.copy && own.layouts.current() > 0) else {
            self.finished = true;
            return Ok(());
        };

        if !stored.layouts.dormant.is_empty() && self.left.is_none() {
            let layouts = Layouts::new(stored.layouts.all.clone(), &stored.table, Vec::new())?;
            edit.replace(Stored { layouts, ..(*stored).clone() })?;
            return edit.commit();
        }

        // Between two pieces, a conversion may have moved the rows to another tree.
        let mut left = match self.left.take().filter(|left| left.reads(&stored.rows)) {
            Some(left) => left,
            None => Pieces::new(&edit.view, &stored.rows)?,
        };
        let Some(piece) = left.next(&edit.view)? else {
            self.finished = true;
            return Ok(());
        };
        self.left = Some(left);

        for (_, bytes) in piece {
            if row::number(&bytes) == Some(stored.layouts.current()) {
                continue;
            }
            let new = stored.decode(&bytes)?;
            edit.set(&stored, &new.key(), Some(new.clone()))?;

            // The others only lose their dormant values, which is nothing that a program can see.
            if stored.layouts.is_outdated(&bytes) {
                self.rewritten += 1;
                let old = stored.layouts.fields(&bytes).unwrap_or_default();
                self.evolution.report(&old, &new, self.rewritten);
            }
        }
        edit.commit()
    }
}
