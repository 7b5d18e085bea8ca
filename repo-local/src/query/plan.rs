//! The rule-based planner.
//!
//! A source only has to find every row that passes: the whole filter is tested again on each.
//!
//! The rules run once for each shape of query that one index serves. After that, only the ranges of
//! that index are worked out from each query's values.

use std::sync::Arc;

use nearcopy_core::backend::{Expr, Field, Hop, Test};
use nearcopy_core::{Result, Value};

use super::access::{Access, Direction};
use super::goal::Goal;
use crate::storage::View;
use crate::table::{Choice, Stored, StoredIndex};

/// The most branches that a list of values is split into, to keep its rows in order.
const MAX_BRANCHES: usize = 64;

pub(super) enum Source {
    Nothing,
    Scan(Access),
    /// The rows that each of these index groups has.
    Intersect(Vec<Access>),
    /// The rows of any of these, which all have the goal's order.
    Union(Vec<Arc<Node>>),
    /// The rows that the hop leads to from the rows of the node. They may repeat.
    Join(Arc<Node>, Hop),
}

pub(super) struct Node {
    pub(super) stored: Arc<Stored>,
    pub(super) source: Source,
    pub(super) goal: Goal,
    /// How many leading terms of the order the source gives.
    pub(super) sorted: usize,
}

impl Node {
    pub(super) fn plan(view: &View, stored: &Arc<Stored>, goal: Goal) -> Result<Self> {
        // Whether an index that has overflowed can be used differs from one snapshot to the next.
        let is_stable = !stored.indexes.iter().any(StoredIndex::has_overflowed);
        let Some(shape) = goal.shape().filter(|_| is_stable) else {
            return Self::choose(view, stored, goal);
        };

        if let Some(Choice { index }) = stored.choices.get(shape)
            && let Some(access) = Access::new(stored, index, &goal, goal.needed().as_deref())
        {
            let sorted = access.gives(stored, &goal);
            return Ok(Self { stored: stored.clone(), source: Source::Scan(access), goal, sorted });
        }

        let node = Self::choose(view, stored, goal)?;
        if let Source::Scan(access) = &node.source {
            stored.choices.keep(shape, Choice { index: access.index });
        }
        Ok(node)
    }

    /// Whether it, or a node that it reads, has to sort.
    pub(super) fn sorts(&self) -> bool {
        let below = match &self.source {
            Source::Union(branches) => branches.iter().any(|branch| branch.sorts()),
            Source::Join(outer, _) => outer.sorts(),
            Source::Nothing | Source::Scan(_) | Source::Intersect(_) => false,
        };
        below || self.sorted < self.goal.order.len()
    }

    fn choose(view: &View, stored: &Arc<Stored>, goal: Goal) -> Result<Self> {
        let node = |source, sorted, goal| Self { stored: stored.clone(), source, goal, sorted };
        let accesses = accesses(view, stored, &goal)?;
        let Some(best) = accesses.first().filter(|_| goal.filter != Expr::Const(false)) else {
            return Ok(node(Source::Nothing, goal.order.len(), goal));
        };
        let in_order = best.sorted == goal.order.len();
        let splits_list =
            !in_order && goal.limit.is_some() && best.ranges.len() > 1 && !best.unique;
        if (best.fixed.is_empty() || splits_list)
            && let Some(union) = Self::union(view, stored, &goal, best.is_selective())?
        {
            return Ok(union);
        }
        if best.fixed.is_empty()
            && let Some((outer, hop)) = driver(view, stored, &goal.filter, best.is_selective())?
        {
            return Ok(node(Source::Join(Arc::new(outer), hop), 0, goal.ordered(&stored.table)));
        }
        let mut groups = vec![best.clone()];
        let intersects =
            |access: &Access| access.single_group && access.direction == Direction::Forward;
        for other in
            accesses.iter().filter(|other| !best.unique && intersects(best) && intersects(other))
        {
            let same = |group: &Access| group.index == other.index;
            let known = |at| groups.iter().any(|group| group.fixed.contains(at));
            if !groups.iter().any(same) && !other.fixed.iter().all(known) {
                groups.push(other.clone());
            }
        }
        let sorted = best.gives(stored, &goal);
        let source =
            if groups.len() > 1 { Source::Intersect(groups) } else { Source::Scan(best.clone()) };
        Ok(node(source, sorted, goal))
    }

    /// A union over one `|` or list of the filter, if an index serves each of its branches.
    fn union(
        view: &View,
        stored: &Arc<Stored>,
        goal: &Goal,
        needs_equality: bool,
    ) -> Result<Option<Self>> {
        let conjuncts = goal.filter.conjuncts();
        'conjuncts: for (number, conjunct) in conjuncts.iter().enumerate() {
            let branches = match conjunct {
                Expr::Or(branches) => branches.clone(),
                Expr::Test(field, Test::In { folded, negated: false, .. })
                    if (2..=MAX_BRANCHES).contains(&folded.len()) =>
                {
                    let one = |v: &Value| Test::In {
                        values: vec![v.clone()],
                        folded: vec![v.clone()],
                        negated: false,
                    };
                    folded.iter().map(|value| Expr::Test(field.clone(), one(value))).collect()
                }
                _ => continue,
            };
            // Other lists and `|`s are left to the filter above, or the branches would multiply.
            let simple = |(at, part): &(usize, &Expr)| match part {
                Expr::Test(_, Test::In { folded, .. }) => *at != number && folded.len() == 1,
                part => matches!(part, Expr::Test(..)),
            };
            let rest: Vec<_> =
                conjuncts.iter().enumerate().filter(simple).map(|(_, part)| part.clone()).collect();
            let goal = goal.clone().ordered(&stored.table);
            let limit = goal.limit.filter(|_| rest.len() + 1 == conjuncts.len());
            let mut nodes = Vec::new();
            for branch in branches {
                let filter = Expr::all(rest.iter().cloned().chain([branch]));
                let node = Self::plan(
                    view,
                    stored,
                    Goal { filter, limit, offset: 0, select: goal.needed(), ..goal.clone() },
                )?;
                if !node.is_selective(needs_equality) {
                    continue 'conjuncts;
                }
                nodes.push(Arc::new(node));
            }
            let sorted = goal.order.len();
            return Ok(Some(Self {
                stored: stored.clone(),
                source: Source::Union(nodes),
                goal,
                sorted,
            }));
        }
        Ok(None)
    }

    fn is_selective(&self, needs_equality: bool) -> bool {
        match &self.source {
            Source::Scan(access) if needs_equality => !access.fixed.is_empty(),
            Source::Scan(access) => access.is_selective(),
            _ => true,
        }
    }
}

/// The ways to read the table, best first.
fn accesses(view: &View, stored: &Stored, goal: &Goal) -> Result<Vec<Access>> {
    let needed = goal.needed();
    let indexes = [None].into_iter().chain((0..stored.indexes.len()).map(Some));
    let mut all: Vec<_> =
        indexes.filter_map(|index| Access::new(stored, index, goal, needed.as_deref())).collect();
    let rank = |access: &Access| {
        let in_order = access.sorted == goal.order.len();
        // Reading a whole index for part of the order pays only if the reader stops early.
        let sorted = if in_order || goal.limit.is_some() { access.sorted } else { 0 };
        let cheap = (access.covering && access.is_selective(), access.index.is_none());
        let fixed =
            if access.unique { usize::from(access.index.is_none()) } else { access.fixed.len() };
        std::cmp::Reverse((access.unique, fixed, access.bounded.is_some(), in_order, sorted, cheap))
    };
    all.sort_by_key(rank);
    let mut usable = Vec::new();
    for access in all {
        let wanted = usable.is_empty() || access.single_group;
        if wanted && access.index.map_or(Ok(true), |at| stored.indexes[at].is_usable(view))? {
            usable.push(access);
        }
    }
    Ok(usable)
}

/// The best joined table to start from, and the way back from its rows.
fn driver(
    view: &View,
    stored: &Arc<Stored>,
    filter: &Expr,
    needs_equality: bool,
) -> Result<Option<(Node, Hop)>> {
    let mut fallback = None;
    for conjunct in filter.conjuncts() {
        let (hop, inner) = match conjunct {
            Expr::Exists(hop, inner, true) => (hop, (**inner).clone()),
            // A row that is related to none has null there.
            Expr::Test(_, Test::Null(true)) => continue,
            Expr::Test(field, test) => match field.split_first() {
                Some((hop, rest)) => (hop, Expr::Test(rest, test.clone())),
                None => continue,
            },
            _ => continue,
        };
        let symmetric = hop.columns.iter().all(|(here, there)| {
            let (here, there) = (&stored.table.columns[*here], &hop.target.columns[*there]);
            here.ty == there.ty && here.collation == there.collation
        });
        let back = hop.reversed(&stored.table);
        if !symmetric
            || accesses(view, stored, &Goal::new(lookup(&back)))?
                .first()
                .is_none_or(|a| a.fixed.is_empty())
        {
            continue;
        }
        let target = view.state.stored(&hop.target.name)?;
        let narrows = inner.conjuncts().iter().any(|part| {
            matches!(
                part,
                Expr::Test(
                    _,
                    Test::In { negated: false, .. }
                        | Test::StartsWith(_, true)
                        | Test::Like(_, true)
                )
            )
        });
        let outer = Node::plan(view, target, Goal::new(inner))?;
        if outer.is_selective(needs_equality) {
            return Ok(Some((outer, back)));
        }
        // With no index on either condition, scanning the smaller table is the lesser work.
        let rows = |stored: &Stored| stored.count.load(std::sync::atomic::Ordering::Relaxed);
        if narrows && !needs_equality && rows(target) < rows(stored) {
            fallback.get_or_insert((outer, back));
        }
    }
    Ok(fallback)
}

/// A condition of the form that following `hop` gives, for planning without a row.
pub(super) fn lookup(hop: &Hop) -> Expr {
    let any = || Test::In { values: vec![0.into()], folded: vec![0.into()], negated: false };
    Expr::all(hop.columns.iter().map(|(_, there)| Expr::Test(Field::own(*there), any())))
}
