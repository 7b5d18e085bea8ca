//! A record as text: for people, and for serde, which keeps what is clean and what is dirty.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Record, Slot};
use crate::typed::Storable;
use crate::{Input, Result, Value};

impl<S: Storable> Record<S> {
    /// The fields that are set, with their values as JSON text, which any format keeps exactly.
    fn texts(&self) -> BTreeMap<&'static str, Slot<String>> {
        let set =
            self.slots.iter().zip(&S::model().fields).filter(|(slot, _)| slot.value().is_some());
        set.map(|(slot, field)| {
            let text =
                |value: &Option<Value>| value.as_ref().map(|value| value.to_json(&field.column.ty));
            (
                field.column.name.as_str(),
                Slot { clean: text(&slot.clean), dirty: text(&slot.dirty) },
            )
        })
        .collect()
    }
}

impl<S: Storable> fmt::Debug for Record<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct(S::model().name);
        for (name, Slot { clean, dirty }) in self.texts() {
            let shown = dirty.map(|text| text + " (dirty)").or(clean).unwrap_or_default();
            fields.field(name, &format_args!("{shown}"));
        }
        fields.finish()
    }
}

impl<S: Storable> Serialize for Record<S> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        self.texts().serialize(serializer)
    }
}

impl<'de, S: Storable> Deserialize<'de> for Record<S> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut record = Self::default();
        let restore = |(name, slot): (String, Slot<String>)| {
            let at = S::model().position(&name)?;
            let parse = |text| S::model().fields[at].column.parse(&Input::Json(text));
            record.slots[at].clean = slot.clean.map(parse).transpose()?;
            slot.dirty.map_or(Ok(()), |text| record.set_at(at, parse(text)?))
        };
        BTreeMap::deserialize(deserializer)?
            .into_iter()
            .try_for_each(restore)
            .map_err(serde::de::Error::custom)?;
        Ok(record)
    }
}
