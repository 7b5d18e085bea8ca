//! The types of a statement's parameters, and its columns.

use bytes::BufMut;

use super::request::{Format, Formats};
use super::{Reader, put_message, reply};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    pub(crate) name: Vec<u8>,
    /// The table and the number of the column that it shows as it is, or else zeros.
    pub(crate) table: u32,
    pub(crate) number: i16,
    pub(crate) ty: u32,
    pub(crate) size: i16,
    pub(crate) modifier: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Description {
    pub(crate) parameters: Vec<u32>,
    /// None if it returns no rows.
    pub(crate) fields: Option<Vec<Field>>,
}

impl Description {
    /// Takes in a ParameterDescription or a RowDescription.
    pub(crate) fn absorb(&mut self, tag: u8, body: &[u8]) {
        let field = |reader: &mut Reader<'_>| {
            let field = Field {
                name: reader.text()?.to_vec(),
                table: reader.u32()?,
                number: reader.u16()?.cast_signed(),
                ty: reader.u32()?,
                size: reader.u16()?.cast_signed(),
                modifier: reader.i32()?,
            };
            reader.u16().map(|_format| field)
        };
        match tag {
            b't' => self.parameters = Reader(body).list(Reader::u32).unwrap_or_default(),
            b'T' => self.fields = Reader(body).list(field),
            _ => {}
        }
    }

    /// Whether a client that was told one reads the rows of the other rightly.
    pub(crate) fn has_same_types(&self, other: &Self) -> bool {
        let types = |of: &Self| {
            Vec::from_iter(of.fields.iter().flatten().map(|field| (field.name.clone(), field.ty)))
        };
        self.parameters == other.parameters && types(self) == types(other)
    }

    /// About how many bytes it takes.
    pub(crate) fn weight(&self) -> usize {
        let field = |field: &Field| size_of::<Field>() + field.name.len();
        4 * self.parameters.len() + self.fields.iter().flatten().map(field).sum::<usize>()
    }

    /// Appends the reply to a Describe of the statement.
    pub(crate) fn put_whole(&self, out: &mut Vec<u8>) {
        put_message(out, b't', |body| {
            body.put_u16(self.parameters.len() as u16);
            self.parameters.iter().for_each(|ty| body.put_u32(*ty));
        });
        self.put_fields(out, &Formats::default());
    }

    /// Appends the reply to a Describe of a portal.
    pub(crate) fn put_fields(&self, out: &mut Vec<u8>, formats: &Formats) {
        let Some(fields) = &self.fields else { return out.put_slice(reply::NO_DATA) };
        put_message(out, b'T', |body| {
            body.put_u16(fields.len() as u16);
            for (place, field) in fields.iter().enumerate() {
                body.put_slice(&field.name);
                body.put_u8(0);
                body.put_u32(field.table);
                body.put_i16(field.number);
                body.put_u32(field.ty);
                body.put_i16(field.size);
                body.put_i32(field.modifier);
                body.put_u16(u16::from(formats.at(place) == Format::Binary));
            }
        });
    }
}
