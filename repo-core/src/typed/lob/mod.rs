//! Large objects. A row holds an object's number, and its bytes are rows of a table of parts, so
//! that they are read lazily, and are written and replicated as any rows are.

mod io;

use std::io::SeekFrom;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub use self::io::LobIo;
use super::binding::Binding;
use super::{Attribute, Field, Model, Storable, Storage, Tx};
use crate::large_objects::{LOCAL_PARTS, LargeColumns, MASTER_PARTS, new_object_number};
use crate::schema::LARGE_OBJECT;
use crate::{
    Column, Error, ErrorKind, Filter, Key, Query, Repository, RepositoryExt, Result, Value, Write,
};

const PART: u64 = 60 << 10;

/// A field of bytes that are not loaded with its row. [`Storage::open`] reads and writes them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Blob(Option<i64>);

/// A field of UTF-8 text that is not loaded with its row. Positions and lengths are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clob(Option<i64>);

/// A [`Blob`] or a [`Clob`].
pub trait LargeField: Field {}

macro_rules! large_fields {
    ($($rust:ident),+) => {$(
        impl LargeField for $rust {}

        impl Field for $rust {
            fn column() -> Column {
                Column { declared: LARGE_OBJECT.into(), ..Option::<i64>::column() }
            }

            fn store(&self) -> Result<Value> {
                self.0.store()
            }

            fn load(value: &Value) -> Result<Self> {
                Field::load(value).map(Self)
            }
        }
    )+};
}

large_fields!(Blob, Clob);

pub(super) fn is_used(model: &Model) -> bool {
    model.fields.iter().any(|field| field.is_large())
}

/// Checks that the master has a table for the parts, and has them go with the rows of `binding`.
pub(super) fn declare(binding: &Binding, repository: &dyn Repository) -> Result<()> {
    let needs = format!(
        "large objects need the table {MASTER_PARTS} (lob bigint, part bigint, bytes blob or bytea, PRIMARY KEY (lob, part))"
    );
    repository.table(MASTER_PARTS).map_err(|error| error.context(needs))?;

    let columns = repository.require::<LargeColumns>()?;
    for (at, _) in binding.model.fields.iter().enumerate().filter(|(_, field)| field.is_large()) {
        columns.add(&binding.table.name, &binding.column(at).name);
    }
    Ok(())
}

fn parts(local: bool, number: i64) -> Query {
    Query::new(if local { LOCAL_PARTS } else { MASTER_PARTS }).and(Filter::column("lob").eq(number))
}

/// An open large object, with a position, inside a transaction.
pub struct Lob<'a> {
    transaction: &'a Tx<'a>,
    local: bool,
    number: Option<i64>,
    /// The row that owns it, and the column for its number.
    owner: (String, Key, String),
    locked: bool,
    position: u64,
}

impl<'a, S: Storable> Storage<S, &'a Tx<'_>> {
    /// Opens a large object of the row with this key. To read, a snapshot will do.
    pub async fn open<T: LargeField>(
        &self,
        key: impl Into<Key>,
        field: Attribute<S, T>,
    ) -> Result<Lob<'a>> {
        let (key, at) = (key.into(), S::model().position(field.name)?);
        let row = self.row(&key).await?.ok_or_else(|| self.missing(key))?;
        let (number, owner) = (
            self.binding.value(&row, at)?.as_i64(),
            (self.table().into(), row.key(), self.binding.column(at).name.clone()),
        );
        Ok(Lob {
            transaction: self.context,
            local: self.binding.local,
            number,
            owner,
            locked: false,
            position: 0,
        })
    }
}

impl Lob<'_> {
    /// The same object, at another position.
    fn at(&self, position: u64) -> Self {
        Self { position, owner: self.owner.clone(), ..*self }
    }

    fn parts(&self) -> Query {
        parts(self.local, self.number.unwrap_or(0))
    }

    async fn part(&self, part: u64) -> Result<Option<Vec<u8>>> {
        let row = self
            .transaction
            .untyped()
            .await?
            .get(self.parts().table(), &(self.number.unwrap_or(0), part).into())
            .await?;
        row.map(|row| Field::load(row.get("bytes")?)).transpose()
    }

    /// Locks the owner by writing to it, which raises its version, and numbers the object.
    async fn claim(&mut self) -> Result<()> {
        if !self.locked {
            let ((table, key, column), transaction) =
                (&self.owner, self.transaction.untyped().await?);
            let touch = Write::update(table, key.clone()).any_version();
            let held =
                transaction.write(&touch).await?.new.and_then(|row| row.get(column).ok()?.as_i64());
            let number = held.unwrap_or_else(new_object_number);
            if held.is_none() {
                transaction.write(&touch.set(column, number)).await?;
            }
            (self.number, self.locked) = (Some(number), true);
        }
        Ok(())
    }

    async fn change_part(&self, part: u64, change: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let (held, parts, number) =
            (self.part(part).await?, self.parts(), self.number.unwrap_or(0));
        let write = match held {
            Some(_) => Write::update(parts.table(), (number, part)),
            None => Write::insert(parts.table()).set("lob", number).set("part", part),
        };
        let mut bytes = held.unwrap_or_default();
        change(&mut bytes);
        self.transaction.untyped().await?.write(&write.set("bytes", bytes)).await.map(drop)
    }

    /// The length in bytes.
    pub async fn length(&self) -> Result<u64> {
        let last = self
            .parts()
            .order_by(["-lob", "-part"])
            .limit(1)
            .at_most_one(self.transaction.untyped().await?)
            .await?;
        let Some(last) = last else { return Ok(0) };
        Ok(u64::load(last.get("part")?)?
            .saturating_mul(PART)
            .saturating_add(Vec::<u8>::load(last.get("bytes")?)?.len() as u64))
    }

    /// Cuts the object short, or extends it with zeros.
    pub async fn set_length(&mut self, length: u64) -> Result<()> {
        self.claim().await?;
        self.parts()
            .and(Filter::column("part").ge(length.div_ceil(PART)))
            .delete_in(self.transaction.untyped().await?)
            .await?;
        let Some(last) = length.checked_sub(1) else { return Ok(()) };
        self.change_part(last / PART, |bytes| bytes.resize((last % PART + 1) as usize, 0)).await
    }

    /// Moves the position, which may pass the end, and returns it.
    pub async fn seek(&mut self, to: SeekFrom) -> Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.length().await?.checked_add_signed(offset),
        };
        self.position = position
            .filter(|at| *at < 1 << 62)
            .ok_or_else(|| Error::invalid("the position is out of range"))?;
        Ok(self.position)
    }

    /// Reads some bytes into `buffer`, and returns how many: 0 only at the end.
    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let (part, offset) = (self.position / PART, (self.position % PART) as usize);
        let mut bytes = self.part(part).await?.unwrap_or_default();
        if bytes.len() <= offset {
            // What was never written, short of the end, is zeros.
            bytes.resize(self.length().await?.saturating_sub(part * PART).min(PART) as usize, 0);
        }
        let available = bytes.get(offset..).unwrap_or_default();
        let count = available.len().min(buffer.len());
        buffer[..count].copy_from_slice(&available[..count]);
        self.position += count as u64;
        Ok(count)
    }

    /// Writes all of `data` at the position.
    pub async fn write(&mut self, data: impl AsRef<[u8]>) -> Result<()> {
        let mut rest = data.as_ref();
        self.claim().await?;
        while !rest.is_empty() {
            let offset = (self.position % PART) as usize;
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(PART as usize - offset));
            self.change_part(self.position / PART, |bytes| {
                bytes.resize(bytes.len().max(offset + piece.len()), 0);
                bytes[offset..][..piece.len()].copy_from_slice(piece);
            })
            .await?;
            self.position += piece.len() as u64;
        }
        Ok(())
    }

    /// Writes all that `source` has at the position, and returns how many bytes that was.
    pub async fn copy_from(&mut self, mut source: impl AsyncRead + Unpin) -> Result<u64> {
        let (start, mut buffer) = (self.position, Vec::new());
        while (&mut source).take(PART).read_to_end(&mut buffer).await? > 0 {
            self.write(&buffer).await?;
            buffer.clear();
        }
        Ok(self.position - start)
    }

    /// Reads from the position to the end into `sink`, and returns how many bytes that was.
    pub async fn copy_to(&mut self, mut sink: impl AsyncWrite + Unpin) -> Result<u64> {
        let (start, mut buffer) = (self.position, vec![0; PART as usize]);
        while let count @ 1.. = self.read(&mut buffer).await? {
            sink.write_all(&buffer[..count]).await?;
        }
        sink.flush().await?;
        Ok(self.position - start)
    }

    /// The text from the position to the end.
    pub async fn text(&mut self) -> Result<String> {
        let mut bytes = Vec::new();
        self.copy_to(&mut bytes).await?;
        String::from_utf8(bytes)
            .map_err(|error| ErrorKind::Invalid.because(format!("the object is no text: {error}")))
    }
}
