//! What one key or index can do for a query: which stretches of it to read, and in what order.

use std::ops::Range;

use nearcopy_core::backend::{Comparison, Expr, SortKey, Test};
use nearcopy_core::{Table, Value};

use super::goal::Goal;
use crate::codec::key::{self, successor};
use crate::table::{Part, Stored};

/// The most stretches that lists of values may multiply to.
const MAX_RANGES: usize = 10_000;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Direction {
    Forward,
    Reverse,
    /// Backwards by the indexed values and forwards among rows that share them, as ties require.
    /// The key is where the first of those groups is taken up.
    Regroup(Vec<u8>),
}

/// A way to read the rows' tree, or with `index` one of the others.
#[derive(Clone, Debug)]
pub(super) struct Access {
    pub(super) index: Option<usize>,
    pub(super) ranges: Vec<Range<Vec<u8>>>,
    /// The leading columns that are fixed by equality.
    pub(super) fixed: Vec<usize>,
    /// The column after those, if it is bounded.
    pub(super) bounded: Option<usize>,
    /// Whether each range holds at most one row.
    pub(super) unique: bool,
    /// Whether there is one range, which is all rows with the same indexed values.
    pub(super) single_group: bool,
    pub(super) direction: Direction,
    /// How many leading terms of the order the rows come in.
    pub(super) sorted: usize,
    /// Whether the index holds every column that is needed.
    pub(super) covering: bool,
}

fn tests_of(filter: &Expr, position: usize) -> impl Iterator<Item = &Test> {
    filter.conjuncts().iter().filter_map(move |part| match part {
        Expr::Test(field, test) if field.as_own() == Some(position) => Some(test),
        _ => None,
    })
}

/// The shortest list of values that `part` must be among.
fn equal_values<'a>(filter: &'a Expr, part: Part, table: &Table) -> Option<&'a [Value]> {
    let exact = table.columns[part.position].collation.is_exact();
    let values = |test: &'a Test| match test {
        Test::Null(true) => Some(&[Value::Null][..]),
        Test::In { folded, negated: false, .. } if part.folded || exact => Some(folded.as_slice()),
        Test::Compare(Comparison::Same, value) if !part.folded => Some(std::slice::from_ref(value)),
        _ => None,
    };
    tests_of(filter, part.position).filter_map(values).min_by_key(|values| values.len())
}

impl Access {
    /// `None` if the index is on members that the filter does not ask for.
    pub(super) fn new(
        stored: &Stored,
        index: Option<usize>,
        goal: &Goal,
        needed: Option<&[usize]>,
    ) -> Option<Self> {
        let (table, filter) = (&stored.table, &goal.filter);
        let chosen = index.map(|at| &stored.indexes[at]);
        let own = chosen.map_or(&[][..], |index| &index.spec.parts);
        let parts: Vec<Part> = own.iter().chain(&stored.key).copied().collect();
        let member = match chosen.and_then(|index| index.spec.members) {
            None => None,
            Some(members) => {
                Some(tests_of(filter, own[0].position).find_map(|test| match test {
                    Test::Contains(asked, member, true) if *asked == members => Some(member),
                    _ => None,
                })?)
            }
        };
        let mut prefixes = vec![chosen.map_or(&stored.rows, |index| &index.tree).prefix()];
        let mut fixed: Vec<&[Value]> = Vec::new();
        for part in &parts {
            let values = member.filter(|_| fixed.is_empty()).map(std::slice::from_ref);
            let values = values.or_else(|| equal_values(filter, *part, table));
            let Some(values) = values.filter(|v| v.len() * prefixes.len() <= MAX_RANGES) else {
                break;
            };
            let extend = |prefix: &Vec<u8>, value| {
                joined(prefix, |out| key::put(value, part.descending, out))
            };
            prefixes =
                prefixes.iter().flat_map(|p| values.iter().map(move |v| extend(p, v))).collect();
            fixed.push(values);
        }
        prefixes.sort_unstable();
        let next = parts.get(fixed.len()).copied();
        // Rows that share their indexed values must stay in one range.
        let may_split = index.is_none() || fixed.len() < own.len();
        let starts = next.and_then(|part| pattern_starts(filter, part)).filter(|starts| {
            starts.len() == 1 || (may_split && starts.len() * prefixes.len() <= MAX_RANGES)
        });

        let mut bounded = None;
        let mut ranges = Vec::new();
        for prefix in &prefixes {
            let mut range = prefix.clone()..successor(prefix);
            if let Some(part) =
                next.filter(|part| !part.folded && narrow(&mut range, prefix, *part, filter))
            {
                bounded = Some(part.position);
            }
            match next.zip(starts.as_ref()) {
                Some((part, starts)) => {
                    bounded = Some(part.position);
                    ranges.extend(split(&range, prefix, part, starts));
                }
                None => ranges.push(range),
            }
        }
        let whole =
            fixed.len() >= own.len() && fixed.iter().all(|values| !values.contains(&Value::Null));
        let mut access = Self {
            index,
            ranges,
            fixed: parts.iter().take(fixed.len()).map(|part| part.position).collect(),
            bounded,
            unique: fixed.len() == parts.len()
                || (whole && chosen.is_some_and(|index| index.spec.unique)),
            single_group: index.is_some() && fixed.len() == own.len() && prefixes.len() == 1,
            direction: Direction::Forward,
            sorted: 0,
            covering: chosen.is_some_and(|index| match needed {
                Some(needed) => needed.iter().all(|at| index.covered.contains(at)),
                None => (0..table.columns.len()).all(|at| index.covered.contains(&at)),
            }),
        };
        let start = chosen.map_or(&stored.rows, |index| &index.tree).prefix();
        access.take_order(table, goal, (&parts, own.len()), &fixed, start);
        Some(access)
    }

    /// Finds how much of the order the scan gives, and skips what comes before the page asked for.
    fn take_order(
        &mut self,
        table: &Table,
        goal: &Goal,
        (parts, own): (&[Part], usize),
        fixed: &[&[Value]],
        mut seek: Vec<u8>,
    ) {
        let constant = |term: &SortKey| {
            let part = Part { position: term.field.as_own()?, descending: false, folded: false };
            equal_values(&goal.filter, part, table)
                .filter(|values| values.len() == 1)
                .map(|values| &values[0])
        };
        let mut after = goal.after.as_ref().map(|(values, _)| values);
        let (mut reverse, mut group, mut seen) = (None, None, Vec::new());
        let mut parts = parts.iter().enumerate().peekable();
        for (number, term) in goal.order.iter().enumerate() {
            while let Some((at, part)) = parts.peek().copied() {
                let repeated = seen.iter().find(|(position, _)| *position == part.position);
                match (fixed.get(at), repeated) {
                    (Some([value]), _) => key::put(value, part.descending, &mut seek),
                    (_, Some((_, number))) => after
                        .iter()
                        .for_each(|after| key::put(&after[*number], part.descending, &mut seek)),
                    _ => break,
                }
                parts.next();
            }
            if let Some(value) = constant(term) {
                // A token from a query with another filter says nothing of where to start here.
                after = after.filter(|after| after[number].compare(value).is_eq());
            } else {
                let Some((at, part)) = parts.next() else { break };
                let backwards = term.descending != part.descending;
                if part.folded || term.field.as_own() != Some(part.position) {
                    break;
                }
                if reverse == Some(true) && !backwards && at == own {
                    (reverse, group) = (Some(false), Some(seek.len()));
                }
                if *reverse.get_or_insert(backwards) != backwards {
                    break;
                }
                after.iter().for_each(|after| key::put(&after[number], part.descending, &mut seek));
                seen.push((part.position, number));
            }
            self.sorted += 1;
        }
        self.direction = match (group, reverse) {
            (Some(_), _) => Direction::Regroup(after.map_or(Vec::new(), |_| seek.clone())),
            (None, Some(true)) => Direction::Reverse,
            (None, _) => Direction::Forward,
        };
        let forward = self.direction == Direction::Forward;
        if after.is_some() {
            let bound =
                if forward { seek } else { successor(&seek[..group.unwrap_or(seek.len())]) };
            for range in &mut self.ranges {
                match forward {
                    true => raise(&mut range.start, bound.clone()),
                    false => lower(&mut range.end, bound.clone()),
                }
            }
        }
        if !forward {
            self.ranges.reverse();
        }
    }

    /// How many leading terms of the order need no sort.
    pub(super) fn gives(&self, stored: &Stored, goal: &Goal) -> usize {
        // In a copy, two rows may share a unique value in passing.
        let is_one_row = self.unique && self.ranges.len() == 1 && !stored.copy;
        if is_one_row { goal.order.len() } else { self.sorted }
    }

    pub(super) fn is_selective(&self) -> bool {
        !self.fixed.is_empty() || self.bounded.is_some()
    }
}

fn joined(prefix: &[u8], write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = prefix.to_vec();
    write(&mut bytes);
    bytes
}

fn raise(start: &mut Vec<u8>, to: Vec<u8>) {
    *start = std::mem::take(start).max(to);
}

fn lower(end: &mut Vec<u8>, to: Vec<u8>) {
    *end = std::mem::take(end).min(to);
}

/// Texts of which one must begin `part`, by a pattern of the filter.
fn pattern_starts(filter: &Expr, part: Part) -> Option<Vec<String>> {
    tests_of(filter, part.position).find_map(|test| match test {
        Test::Like(pattern, true) => pattern.prefixes(part.folded),
        _ => None,
    })
}

/// The stretches of `range`, in order, in which `part` begins with one of `starts`.
fn split(
    range: &Range<Vec<u8>>,
    prefix: &[u8],
    part: Part,
    starts: &[String],
) -> Vec<Range<Vec<u8>>> {
    let encoded =
        |start: &String| joined(prefix, |out| key::put_text_prefix(start, part.descending, out));
    let mut starts = Vec::from_iter(starts.iter().map(encoded));
    starts.sort_unstable();

    let stretch = |start: Vec<u8>| {
        let end = successor(&start).min(range.end.clone());
        start.max(range.start.clone())..end
    };
    starts.into_iter().map(stretch).collect()
}

/// Narrows `range` by the filter's bounds on `part`, and returns whether there was one.
fn narrow(range: &mut Range<Vec<u8>>, prefix: &[u8], part: Part, filter: &Expr) -> bool {
    let encoded = |value| joined(prefix, |out| key::put(value, part.descending, out));
    let mut bound =
        |bytes: Vec<u8>, is_least: bool, inclusive: bool| match is_least != part.descending {
            true => raise(&mut range.start, if inclusive { bytes } else { successor(&bytes) }),
            false => lower(&mut range.end, if inclusive { successor(&bytes) } else { bytes }),
        };
    let mut found = false;
    for test in tests_of(filter, part.position) {
        match test {
            Test::Compare(Comparison::Same, _) => continue,
            Test::Compare(comparison, value) => {
                let is_least = matches!(comparison, Comparison::Gt | Comparison::Ge);
                bound(
                    encoded(value),
                    is_least,
                    matches!(comparison, Comparison::Ge | Comparison::Le),
                );
                bound(encoded(&Value::Null), false, false);
            }
            Test::StartsWith(text, true) => {
                let start = joined(prefix, |out| key::put_text_prefix(text, part.descending, out));
                bound(start.clone(), true, true);
                bound(start, false, true);
            }
            _ => continue,
        }
        found = true;
    }
    found
}
