//! What the joins of foreign keys are called.
//!
//! A program goes on using a name while keys are added. So a name that several keys could have goes
//! to none, rather than to whichever the master lists first, and each key also has a name that
//! spells out its columns. Where a name would pass from one key to another all the same, its table
//! remembers what it meant.

use std::collections::BTreeMap;

use crate::backend::Hop;
use crate::{ForeignKey, Join, Table};

/// One direction of a foreign key, and the names that it could go by.
pub(super) struct Claim {
    /// With no join, it cannot be followed. It still keeps others from its names.
    join: Option<Join>,
    /// The shortest first.
    names: Vec<String>,
    is_forward: bool,
    /// The table that has the key, and the position of its first column there.
    child: String,
    position: usize,
    /// The name that its column stands for, as `album_id` does for `album`.
    own_name: Option<String>,
}

pub(super) struct Names {
    /// Each join once, under its shortest name.
    pub(super) listed: Vec<Join>,
    pub(super) others: OtherNames,
}

#[derive(Debug, Default)]
pub(super) struct OtherNames {
    pub(super) spelled_out: Vec<Join>,
    /// For each name that went to none, the names of the joins that it could mean.
    pub(super) ambiguous: BTreeMap<String, Vec<String>>,
}

impl Claim {
    /// From a row of `child` to the one that it refers to.
    pub(super) fn forward(
        child: &Table,
        key: &ForeignKey,
        resolve: impl Fn(&Join) -> Option<Hop>,
    ) -> Self {
        let join = Join { columns: key.columns.clone(), ..Join::new("", &key.table) };
        let hop = resolve(&join);
        let usable = |name: &str| usable_name(child, name, hop.as_ref());

        let parent = bare(&key.table);
        let own_name = role(key).and_then(usable);
        let short = own_name.clone().or_else(|| usable(parent));
        let names =
            short.into_iter().chain(usable(&format!("{}_{parent}", column_names(key)))).collect();
        Self::new(child, key, hop.is_some().then_some(join), names, own_name)
    }

    /// From a row of `parent` to those of `child` that refer to it.
    pub(super) fn backward(
        child: &Table,
        key: &ForeignKey,
        parent: &Table,
        resolve: impl Fn(&Join) -> Option<Hop>,
    ) -> Self {
        let columns =
            key.columns.iter().map(|(here, there)| (there.clone(), here.clone())).collect();
        let join = Join { columns, ..Join::new("", &child.name) };
        let hop = resolve(&join);
        let usable = |name: &str| usable_name(parent, name, hop.as_ref());

        let (short, whole) = (bare(&child.name), child.name.replace('.', "_"));
        let lead = role(key).map_or(column_names(key), str::to_owned);
        let names = [short.to_owned(), format!("{lead}_{short}"), format!("{lead}_{whole}")];
        let mut names = Vec::from_iter(names.iter().filter_map(|name| usable(name)));
        names.dedup();

        let own_name = usable(short)
            .filter(|_| lead.eq_ignore_ascii_case(bare(&key.table)) && role(key).is_some());
        Self {
            is_forward: false,
            ..Self::new(child, key, hop.is_some().then_some(join), names, own_name)
        }
    }

    fn new(
        child: &Table,
        key: &ForeignKey,
        join: Option<Join>,
        names: Vec<String>,
        own_name: Option<String>,
    ) -> Self {
        let first = key.columns.first().and_then(|(column, _)| child.position(column).ok());
        let position = first.unwrap_or(usize::MAX);
        Self { join, names, is_forward: true, child: child.name.clone(), position, own_name }
    }

    /// Whether it keeps `name` although `rival` could have it too. Columns are added at the end.
    fn beats(&self, rival: &Self, name: &str) -> bool {
        if self.is_forward != rival.is_forward {
            return self.is_forward;
        }
        self.own_name.as_deref() == Some(name)
            && self.child == rival.child
            && self.position < rival.position
    }
}

impl Names {
    /// Shares out the names among the claims on one table.
    pub(super) fn grant(mut claims: Vec<Claim>, former: &[Join]) -> Self {
        // Two keys on the same columns are one join.
        let mut seen = Vec::new();
        claims.retain(|claim| {
            let is_new = claim.join.is_none() || !seen.contains(&claim.join);
            seen.push(claim.join.clone());
            is_new
        });

        let mut claimants: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for (at, claim) in claims.iter().enumerate() {
            claim.names.iter().for_each(|name| claimants.entry(name).or_default().push(at));
        }
        let wins = |at: usize, name: &str| {
            let meant = former.iter().find(|join| join.name == name);
            meant.is_none_or(|meant| {
                claims[at].join.as_ref().is_some_and(|join| is_same_way(join, meant))
            }) && claimants[name]
                .iter()
                .all(|rival| *rival == at || claims[at].beats(&claims[*rival], name))
        };

        let mut names = Self { listed: Vec::new(), others: OtherNames::default() };
        for (at, claim) in claims.iter().enumerate() {
            let (won, lost): (Vec<_>, Vec<_>) = claim.names.iter().partition(|name| wins(at, name));
            let Some((join, shortest)) = claim.join.as_ref().zip(won.first()) else { continue };

            let named = |name: &&String| Join { name: (*name).clone(), ..join.clone() };
            names.listed.push(named(shortest));
            names.others.spelled_out.extend(won[1..].iter().map(named));
            for name in lost {
                names.others.ambiguous.entry(name.clone()).or_default().push((*shortest).clone());
            }
        }
        names
    }
}

pub(super) fn is_same_way(a: &Join, b: &Join) -> bool {
    a.table == b.table && a.columns == b.columns
}

/// `name` as that of a join from `table`, unless a column or a declared join has it.
fn usable_name(table: &Table, name: &str, hop: Option<&Hop>) -> Option<String> {
    let name = if hop.is_some_and(|hop| hop.many) { pluralize(name) } else { name.to_owned() };
    let is_free = table.columns.iter().all(|column| column.name != name)
        && table.joins.iter().all(|join| join.name != name);
    is_free.then_some(name)
}

fn bare(table: &str) -> &str {
    table.rsplit('.').next().unwrap_or(table)
}

/// What the referring columns call the row: `album` for `album_id`, `Album` for `AlbumId`.
fn role(reference: &ForeignKey) -> Option<&str> {
    let [(column, _)] = reference.columns.as_slice() else { return None };
    let mut stems = ["_id", "_ID", "Id", "ID"].iter().filter_map(|end| column.strip_suffix(end));
    stems.next().filter(|stem| !stem.is_empty())
}

fn column_names(reference: &ForeignKey) -> String {
    reference.columns.iter().map(|(here, _)| here.as_str()).collect::<Vec<_>>().join("_")
}

fn pluralize(name: &str) -> String {
    let vowel = ['a', 'e', 'i', 'o', 'u'];
    match name.strip_suffix('y') {
        Some(stem) if !stem.ends_with(vowel) => format!("{stem}ies"),
        _ if ["ss", "x", "ch", "sh"].iter().any(|end| name.ends_with(end)) => format!("{name}es"),
        _ if name.ends_with('s') => name.to_owned(),
        _ => format!("{name}s"),
    }
}
