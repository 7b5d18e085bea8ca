//! Storing a field in a column of another type: `#[nearcopy(with = Flag::YES_NO)]`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Field;
use super::model::field::misfit;
use crate::{Column, Error, Result, Type, Value};

/// Converts between a field of type `T` and its column. In an `Option`, it sees only the `Some`.
#[diagnostic::on_unimplemented(message = "`{Self}` is no adapter for a field of type `{T}`")]
pub trait Adapter<T> {
    /// The column that the local store makes. The name is filled in later.
    fn column(&self) -> Column;

    /// The value to store.
    fn store(&self, field: &T) -> Result<Value>;

    /// The inverse of [`Adapter::store`].
    fn load(&self, value: &Value) -> Result<T>;
}

/// The adapter of a field that names none.
#[derive(Clone, Copy, Debug)]
pub struct Plain;

impl<T: Field> Adapter<T> for Plain {
    fn column(&self) -> Column {
        T::column()
    }

    fn store(&self, field: &T) -> Result<Value> {
        field.store()
    }

    fn load(&self, value: &Value) -> Result<T> {
        T::load(value)
    }
}

/// Another adapter, with `None` as `NULL`.
#[derive(Clone, Copy, Debug)]
pub struct Nullable<A>(pub A);

impl<T, A: Adapter<T>> Adapter<Option<T>> for Nullable<A> {
    fn column(&self) -> Column {
        self.0.column().nullable()
    }

    fn store(&self, field: &Option<T>) -> Result<Value> {
        field.as_ref().map_or(Ok(Value::Null), |field| self.0.store(field))
    }

    fn load(&self, value: &Value) -> Result<Option<T>> {
        (!value.is_null()).then(|| self.0.load(value)).transpose()
    }
}

/// A `bool` as one letter.
#[derive(Clone, Copy, Debug)]
pub struct Flag {
    letters: [&'static str; 2],
    lenient: bool,
}

impl Flag {
    /// `Y` and `N`, and nothing else.
    pub const YES_NO: Self = Self { letters: ["N", "Y"], lenient: false };
    /// `T` and `F`, and nothing else.
    pub const TRUE_FALSE: Self = Self { letters: ["F", "T"], lenient: false };

    /// Also reads either pair in any case, their words, and 1 and 0.
    pub const fn lenient(self) -> Self {
        Self { lenient: true, ..self }
    }
}

impl Adapter<bool> for Flag {
    fn column(&self) -> Column {
        String::column()
    }

    fn store(&self, field: &bool) -> Result<Value> {
        Ok(self.letters[usize::from(*field)].into())
    }

    fn load(&self, value: &Value) -> Result<bool> {
        let text = value.to_string();
        match text.trim().to_lowercase().as_str() {
            "y" | "yes" | "t" | "true" | "1" if self.lenient || text == self.letters[1] => Ok(true),
            "n" | "no" | "f" | "false" | "0" if self.lenient || text == self.letters[0] => {
                Ok(false)
            }
            _ => Err(misfit::<bool>(value)),
        }
    }
}

/// An instant, in a column that holds the wall-clock time of a zone such as `Europe/Oslo`.
///
/// An instant that the column could not tell from another, when the clocks go back, is refused.
#[derive(Clone, Copy, Debug)]
pub struct InZone(pub &'static str);

impl InZone {
    fn zone(&self) -> Result<jiff::tz::TimeZone> {
        jiff::tz::TimeZone::get(self.0).map_err(|error| Error::invalid(error.to_string()))
    }

    fn instant(&self, wall: &Value) -> Result<Value> {
        let at = self.zone()?.to_timestamp(Field::load(wall)?);
        at.map(Value::from).map_err(|error| Error::invalid(error.to_string()))
    }
}

impl<T: Field> Adapter<T> for InZone {
    fn column(&self) -> Column {
        Column::new("", Type::Timestamp)
    }

    fn store(&self, field: &T) -> Result<Value> {
        let instant = field.store()?;
        let wall = self.zone()?.to_datetime(Field::load(&instant)?).store()?;
        match self.instant(&wall)? == instant {
            true => Ok(wall),
            false => Err(Error::invalid(format!(
                "{wall} comes twice in {}, and would be read as the first",
                self.0
            ))),
        }
    }

    fn load(&self, value: &Value) -> Result<T> {
        T::load(&self.instant(value)?)
    }
}

/// A `String` as the bytes of a charset such as `windows-1252` or `shift_jis`.
#[derive(Clone, Copy, Debug)]
pub struct Charset(pub &'static str);

impl Charset {
    fn encoding(&self) -> Result<&'static encoding_rs::Encoding> {
        let found = encoding_rs::Encoding::for_label(self.0.as_bytes());
        found
            .filter(|found| found.output_encoding() == *found)
            .ok_or_else(|| Error::invalid(format!("{} is no charset that can be written", self.0)))
    }
}

impl Adapter<String> for Charset {
    fn column(&self) -> Column {
        Column::new("", Type::Bytes)
    }

    fn store(&self, field: &String) -> Result<Value> {
        match self.encoding()?.encode(field) {
            (bytes, _, false) => Ok(bytes.into_owned().into()),
            _ => Err(Error::invalid(format!("the text has a character that {} lacks", self.0))),
        }
    }

    fn load(&self, value: &Value) -> Result<String> {
        let bytes = Vec::<u8>::load(value)?;
        let text = self.encoding()?.decode_without_bom_handling_and_without_replacement(&bytes);
        text.map(Into::into).ok_or_else(|| Error::invalid(format!("the bytes are not {}", self.0)))
    }
}

/// An enum without data, as the name that serde gives its variant.
#[derive(Clone, Copy, Debug)]
pub struct Named;

impl<T: Serialize + DeserializeOwned> Adapter<T> for Named {
    fn column(&self) -> Column {
        // Only in an error does serde list the variants, by which the store sees that they change.
        let variants = serde_json::from_value::<T>("".into()).err().map(|error| error.to_string());
        Column { native: variants.unwrap_or_default(), ..String::column() }
    }

    fn store(&self, field: &T) -> Result<Value> {
        match serde_json::to_value(field) {
            Ok(serde_json::Value::String(name)) => Ok(name.into()),
            _ => {
                Err(Error::invalid("only a variant without data has a name; use the Json adapter"))
            }
        }
    }

    fn load(&self, value: &Value) -> Result<T> {
        serde_json::from_value(String::load(value)?.into())
            .map_err(|error| Error::invalid(error.to_string()))
    }
}

/// Anything that serde can write, as JSON.
#[derive(Clone, Copy, Debug)]
pub struct Json;

impl<T: Serialize + DeserializeOwned> Adapter<T> for Json {
    fn column(&self) -> Column {
        Column::new("", Type::Json)
    }

    fn store(&self, field: &T) -> Result<Value> {
        serde_json::to_string(field)
            .map(Value::Json)
            .map_err(|error| Error::invalid(error.to_string()))
    }

    fn load(&self, value: &Value) -> Result<T> {
        serde_json::from_str(&value.to_string()).map_err(|error| Error::invalid(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_strict_flag_reads_only_its_own_letters() {
        assert_eq!(Flag::TRUE_FALSE.store(&true).unwrap(), "T".into());
        assert!(Flag::YES_NO.load(&"Y".into()).unwrap());
        assert!(Flag::YES_NO.load(&"y".into()).is_err() && Flag::YES_NO.load(&"T".into()).is_err());
        assert!(!Flag::YES_NO.lenient().load(&"false ".into()).unwrap());
        assert!(Flag::YES_NO.lenient().load(&"maybe".into()).is_err());
    }

    #[test]
    fn a_zone_keeps_the_instant_or_refuses_it() {
        let (oslo, at) =
            (InZone("Europe/Oslo"), |text: &str| text.parse::<jiff::Timestamp>().unwrap());
        let wall = oslo.store(&at("2024-07-01T10:00:00Z")).unwrap();
        assert_eq!(wall.to_string(), "2024-07-01T12:00:00");
        assert_eq!(
            Adapter::<jiff::Timestamp>::load(&oslo, &wall).unwrap(),
            at("2024-07-01T10:00:00Z")
        );
        assert!(oslo.store(&at("2024-10-27T01:30:00Z")).unwrap_err().message().contains("twice"));
    }

    #[test]
    fn a_charset_loses_no_character() {
        let latin = Charset("windows-1252");
        assert_eq!(latin.store(&"é€".to_owned()).unwrap(), vec![0xe9_u8, 0x80].into());
        assert_eq!(latin.load(&vec![0xe9_u8].into()).unwrap(), "é");
        assert!(latin.store(&"語".to_owned()).is_err());
    }
}
