//! What the names in one session's statements mean, and what its role may read.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use nearcopy_core::backend::{Attribute, Grants, Profile, Relation};
use nearcopy_core::{Catalog, Table};

use crate::reason::{Cause, Reason};
use crate::rules::Rules;
use crate::sql::syntax::Name;
use crate::types::{Array, Needs, Opaque, Type};

const BUILT_IN: &str = "pg_catalog";

/// Sessions whose scopes are equal share their plans.
pub(crate) struct Scope {
    pub(crate) rules: Arc<Rules>,
    pub(crate) catalog: Arc<Catalog>,
    grants: Arc<Grants>,
    role: String,
    /// The schemas that are searched, in order, but for the temporary one.
    path: Vec<String>,
    temporary: Vec<String>,
    hash: u64,
}

impl PartialEq for Scope {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.rules, &other.rules)
            && Arc::ptr_eq(&self.catalog, &other.catalog)
            && (&self.role, &self.path, &self.temporary)
                == (&other.role, &other.path, &other.temporary)
    }
}

impl Eq for Scope {}

impl Hash for Scope {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Scope {
    pub(crate) fn new(
        rules: Arc<Rules>,
        catalog: Arc<Catalog>,
        grants: Arc<Grants>,
        profile: &Profile,
    ) -> Result<Self, Reason> {
        let role = profile.current_user.clone();
        let unknown = || Cause::Setting.about("search_path");
        let mut path = schemas(&profile.search_path).ok_or_else(unknown)?;
        path.iter_mut()
            .filter(|schema| *schema == "$user")
            .for_each(|schema| schema.clone_from(&role));
        path.retain(|schema| grants.schemas.contains(schema));
        // In a schema before it, a user's function, operator or type would hide one that is built in.
        if path.iter().skip(1).any(|schema| schema == BUILT_IN) {
            return Err(unknown());
        }
        path.insert(0, BUILT_IN.into());

        let temporary = profile.temporary.clone();
        let identity = (rules.number, Arc::as_ptr(&catalog), &role, &path, &temporary);
        let hash = foldhash::fast::FixedState::default().hash_one(identity);
        Ok(Self { rules, catalog, grants, role, path, temporary, hash })
    }

    /// The one of `candidates`, which all have its name, that `name` means.
    fn resolve<'a, T>(
        &self,
        name: &Name,
        candidates: impl Iterator<Item = &'a T> + Clone,
        schema_of: impl Fn(&T) -> &String,
    ) -> Result<&'a T, Reason> {
        let path = match &name.schema {
            Some(schema) if self.grants.schemas.contains(schema) => std::slice::from_ref(schema),
            None if !self.temporary.contains(&name.name) => &self.path,
            _ => &[],
        };
        let within = |schema| candidates.clone().find(|candidate| schema_of(candidate) == schema);
        path.iter().find_map(within).ok_or_else(|| Cause::Name.about(&name.name))
    }

    /// A table that the role may read some column of, and whose copy has just the rows that it sees.
    pub(super) fn table(&self, name: &Name) -> Result<(&Relation, &Table), Reason> {
        let relation =
            self.resolve(name, self.rules.relations(&name.name), |relation| &relation.schema)?;
        let Relation { schema, name, .. } = relation;

        let is_its_copy =
            |table: &&Table| table.origin.starts_with(&[schema.clone(), name.clone()]);
        let copies = [name.clone(), format!("{schema}.{name}")].map(|name| self.catalog.get(&name));
        let copy =
            copies.into_iter().flatten().find(is_its_copy).filter(|_| relation.columns.is_some());
        let copy = copy.ok_or_else(|| Cause::NotCopied.about(name))?;

        if self.grants.columns.get(&relation.oid).is_none_or(Vec::is_empty) {
            return Err(Cause::Privilege.about(name));
        }
        if relation.has_row_security || relation.has_children || copy.row_filter.is_some() {
            return Err(Cause::Partial.about(name));
        }
        Ok((relation, copy))
    }

    /// Where the copy has a column, if the role may read it.
    pub(super) fn position(
        &self,
        relation: &Relation,
        copy: &Table,
        column: &Attribute,
    ) -> Result<usize, Reason> {
        let name = || format!("{}.{}", relation.name, column.name);
        if !self
            .grants
            .columns
            .get(&relation.oid)
            .is_some_and(|granted| granted.contains(&column.number))
        {
            return Err(Cause::Privilege.about(name()));
        }
        let position = copy.columns.iter().position(|copied| {
            (copied.id, &copied.name, &copied.declared)
                == (column.number as u32, &column.name, &column.declared)
        });
        position.ok_or_else(|| Cause::NotCopied.about(name()))
    }

    pub(super) fn type_of(&self, column: &Attribute) -> Type {
        let needs = column.parts.iter().map(|part| Needs::of(*part)).collect();
        let scalar = |oid, size| {
            let name = self.rules.type_name(oid).unwrap_or(&column.declared).into();
            self.type_with_oid(oid)
                .unwrap_or_else(|| Type::Opaque(Opaque { oid, size, name, needs }.into()))
        };
        match column.element {
            Some((element_oid, base))
                if element_oid != base || self.type_with_oid(column.base).is_none() =>
            {
                Type::Array(
                    Array { oid: column.base, element: scalar(base, -1), element_oid, needs }
                        .into(),
                )
            }
            _ => scalar(column.base, column.size),
        }
    }

    pub(super) fn type_with_oid(&self, oid: u32) -> Option<Type> {
        Type::with_oid(oid).or_else(|| self.rules.enum_type(oid))
    }

    pub(super) fn type_named(&self, name: &Name) -> Option<Type> {
        let named = self.resolve(name, self.rules.types(&name.name), |ty| &ty.schema).ok()?;
        match named.schema == BUILT_IN {
            true => Type::named(&named.name),
            // Each table has a type of its name too.
            false if self.rules.relations(&name.name).next().is_some() => None,
            false => self.rules.enum_type(named.oid),
        }
    }
}

/// The names in a search path, unless one is written in an unusual way.
fn schemas(path: &str) -> Option<Vec<String>> {
    let name = |text: &str| match text.strip_prefix('"') {
        Some(quoted) => quoted.strip_suffix('"').map(str::to_owned),
        None => Some(text.to_ascii_lowercase()).filter(|name| !name.contains(char::is_whitespace)),
    };
    let names = path.split(',').map(|text| name(text.trim_matches(' ')));
    names.map(|name| name.filter(|name| !name.contains('"') && name.len() < 64)).collect()
}
