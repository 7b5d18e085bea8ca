//! What the master has defined and granted, as of one reading.

mod book;
mod meanings;
mod steady;

use std::hash::BuildHasher;
use std::sync::Arc;

pub(crate) use book::Rulebook;
use foldhash::HashMap;
use foldhash::quality::FixedState;
use meanings::Meanings;
use nearcopy_core::backend::{Definitions, Grants, NamedType, Relation};
use parking_lot::Mutex;
use steady::Subject;

use crate::sql::{Effects, Outline};
use crate::types::{Enum, Type};

pub(crate) struct Rules {
    /// It counts the readings, from 1.
    pub(crate) number: u64,
    /// Without the relations and types, which are kept by name.
    pub(crate) definitions: Definitions,
    relations: HashMap<String, Vec<Relation>>,
    types: HashMap<String, Vec<NamedType>>,
    type_names: HashMap<u32, String>,
    /// The enums and their arrays.
    enums: HashMap<u32, Type>,
    meanings: Meanings,
    /// A hash of the types that are no table's rows.
    types_stamp: u64,
    /// Those of the roles that have been asked about.
    grants: Mutex<HashMap<String, Arc<Grants>>>,
}

fn by_name<T>(items: Vec<T>, name: impl Fn(&T) -> &String) -> HashMap<String, Vec<T>> {
    let mut map: HashMap<_, Vec<_>> = HashMap::default();
    items.into_iter().for_each(|item| map.entry(name(&item).clone()).or_default().push(item));
    map
}

impl Rules {
    fn new(number: u64, mut definitions: Definitions) -> Self {
        let meanings = Meanings::new(&definitions);
        (definitions.routines, definitions.uses) = Default::default();

        let mut enums = HashMap::default();
        for NamedType { oid, array, labels, .. } in &definitions.types {
            let Some(labels) = labels.clone() else { continue };
            let ty = Type::Enum(Enum { oid: *oid, array: *array, labels }.into());
            enums.extend(ty.array().into_iter().chain([ty]).map(|ty| (ty.oid(), ty)));
        }

        let hashes = definitions.types.iter().map(|ty| FixedState::default().hash_one(ty));
        Self {
            number,
            types_stamp: hashes.fold(0, u64::wrapping_add),
            type_names: definitions.types.iter().map(|ty| (ty.oid, ty.name.clone())).collect(),
            relations: by_name(std::mem::take(&mut definitions.relations), |relation| {
                &relation.name
            }),
            types: by_name(std::mem::take(&mut definitions.types), |ty| &ty.name),
            definitions,
            enums,
            meanings,
            grants: Mutex::default(),
        }
    }

    /// Those with this name, in any schema.
    pub(crate) fn relations(&self, name: &str) -> std::slice::Iter<'_, Relation> {
        self.relations.get(name).map_or(&[][..], Vec::as_slice).iter()
    }

    pub(crate) fn types(&self, name: &str) -> std::slice::Iter<'_, NamedType> {
        self.types.get(name).map_or(&[][..], Vec::as_slice).iter()
    }

    /// There is none for an array or a composite type.
    pub(crate) fn type_name(&self, oid: u32) -> Option<&str> {
        self.type_names.get(&oid).map(String::as_str)
    }

    pub(crate) fn enum_type(&self, oid: u32) -> Option<Type> {
        self.enums.get(&oid).cloned()
    }

    /// It changes with the definitions that the reply to a steady statement depends on, if on any.
    pub(crate) fn stamp(&self, outline: &Outline) -> Option<u64> {
        match steady::of_statement(outline) {
            Subject::Server => None,
            Subject::Types => Some(self.types_stamp),
            Subject::Schema => Some(FixedState::default().hash_one(&self.definitions.stamp)),
        }
    }

    /// All that a statement may do, with the objects that it mentions.
    pub(crate) fn effects(&self, outline: &Outline) -> Effects {
        self.meanings.effects(outline)
    }
}
