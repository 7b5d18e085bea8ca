//! Plans as indented trees.

use nearcopy_core::Result;
use nearcopy_core::backend::{Expr, Hop, SortKey, Test};

use super::access::{Access, Direction};
use super::goal::Goal;
use super::plan::{Node, Source, lookup};
use crate::storage::View;
use crate::table::Stored;

pub(super) fn describe(node: &Node, view: &View) -> Result<String> {
    let mut printer = Printer { view, lines: Vec::new() };
    printer.node(node, 0)?;
    Ok(printer.lines.join("\n"))
}

struct Printer<'a> {
    view: &'a View,
    lines: Vec<String>,
}

impl Printer<'_> {
    /// Adds a line, and returns the depth of its children.
    fn line(&mut self, depth: usize, text: impl AsRef<str>) -> usize {
        self.lines.push(format!("{}{}", "  ".repeat(depth), text.as_ref()));
        depth + 1
    }

    fn node(&mut self, node: &Node, mut depth: usize) -> Result<()> {
        let (goal, table) = (&node.goal, &node.stored.table);
        if goal.offset > 0 {
            depth = self.line(depth, format!("skip {}", goal.offset));
        }
        if let Some(limit) = goal.limit {
            depth = self.line(depth, format!("limit {limit}"));
        }
        let terms = |terms: &[SortKey]| {
            let term = |term: &SortKey| {
                format!("{}{}", if term.descending { "-" } else { "" }, term.field.describe(table))
            };
            terms.iter().map(term).collect::<Vec<_>>().join(", ")
        };
        if let (given, rest @ [_, ..]) = goal.order.split_at(node.sorted) {
            let within = if given.is_empty() {
                String::new()
            } else {
                format!(" within groups of {}", terms(given))
            };
            let top =
                goal.limit.map(|limit| format!(", keeping the top {limit}")).unwrap_or_default();
            depth = self.line(depth, format!("sort by {}{within}{top}", terms(rest)));
        }
        let served = |part: &&Expr| match (&node.source, part) {
            (Source::Scan(access), part) => serves(access, part),
            (Source::Intersect(groups), part) => groups.iter().any(|access| serves(access, part)),
            (Source::Union(_), _) => goal.filter.conjuncts().len() == 1,
            (source, _) => matches!(source, Source::Nothing),
        };
        let residual =
            Expr::all(goal.filter.conjuncts().iter().filter(|part| !served(part)).cloned());
        if residual != Expr::Const(true) {
            depth = self.line(depth, format!("filter {}", residual.describe(table)));
        }
        match &node.source {
            Source::Nothing => _ = self.line(depth, "nothing: the filter is never true"),
            Source::Scan(access) => _ = self.line(depth, scan(&node.stored, access)),
            Source::Intersect(groups) => {
                let depth = self.line(depth, "intersect");
                groups.iter().for_each(|access| _ = self.line(depth, scan(&node.stored, access)));
            }
            Source::Union(branches) => {
                let depth = self.line(depth, "union");
                branches.iter().try_for_each(|branch| self.node(branch, depth))?;
            }
            Source::Join(outer, back) => {
                let depth = self.line(
                    depth,
                    format!("join {}, starting from {}", back.name, outer.stored.table.name),
                );
                self.node(outer, depth)?;
                return self.lookup(back, depth);
            }
        }
        let mut hops: Vec<Hop> =
            goal.order.iter().flat_map(|term| term.field.path.clone()).collect();
        residual.visit_hops(&mut |hop| hops.extend((!hops.contains(hop)).then(|| hop.clone())));
        for hop in hops {
            let depth = self.line(depth, format!("join {}, for each row", hop.name));
            self.lookup(&hop, depth)?;
        }
        Ok(())
    }

    fn lookup(&mut self, hop: &Hop, depth: usize) -> Result<()> {
        let target = self.view.state.stored(&hop.target.name)?;
        self.node(&Node::plan(self.view, target, Goal::new(lookup(hop)))?, depth)
    }
}

fn serves(access: &Access, condition: &Expr) -> bool {
    let Expr::Test(field, test) = condition else { return false };
    field.as_own().is_some_and(|at| match test {
        Test::In { negated: false, .. } | Test::Null(true) | Test::Contains(.., true) => {
            access.fixed.contains(&at)
        }
        Test::Compare(..) | Test::StartsWith(_, true) => access.bounded == Some(at),
        _ => false,
    })
}

fn scan(stored: &Stored, access: &Access) -> String {
    let table = &stored.table;
    let carries = access.index.is_some_and(|at| stored.indexes[at].carries);
    let mut text = match access.index.map(|at| stored.indexes[at].spec.describe(table)) {
        Some(columns) if access.covering || carries => {
            format!("covering index scan {} ({columns})", table.name)
        }
        Some(columns) => format!("index scan {} ({columns})", table.name),
        None if access.unique => format!("key match {}", table.name),
        None if access.is_selective() => format!("clustered index scan {}", table.name),
        None => format!("full scan {}", table.name),
    };
    let name = |at: &usize| &table.columns[*at].name;
    let parts = access.fixed.iter().map(|at| format!("{} equal", name(at)));
    let parts: Vec<_> =
        parts.chain(access.bounded.iter().map(|at| format!("{} in a range", name(at)))).collect();
    if !parts.is_empty() {
        text += &format!(": {}", parts.join(", "));
    }
    if access.direction != Direction::Forward {
        text += ", in reverse";
    }
    text
}
