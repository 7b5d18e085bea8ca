//! Large objects. A row holds an object's number, and its bytes are rows of a table of parts, so
//! that they are read lazily, and are written and replicated as any rows are.

mod io;
mod object;

use std::io::SeekFrom;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use self::io::Streaming;
use self::object::{Object, PART};
use super::binding::Binding;
use super::{Attribute, Field, Model, Storable, Storage, Tx};
use crate::large_objects::{LOCAL_PARTS, LargeColumns, MASTER_PARTS};
use crate::schema::LARGE_OBJECT;
use crate::{Column, ErrorKind, Key, Repository, RepositoryExt, Result, Value};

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

/// An open large object, with a position, inside a transaction.
///
/// It is also tokio's [`AsyncRead`], [`AsyncWrite`] and [`AsyncSeek`](tokio::io::AsyncSeek), whose
/// errors have the [`Error`](crate::Error) inside. What was written that way and not flushed is
/// written by the transaction's next call. If that write fails, so does the commit.
pub struct Lob<'a> {
    transaction: &'a Tx<'a>,
    object: Object,
    streaming: Streaming,
}

impl<'a, S: Storable> Storage<S, &'a Tx<'_>> {
    /// Opens a large object of the row with this key. To read, a snapshot will do. To write to it
    /// raises the row's version.
    pub async fn open<T: LargeField>(
        &self,
        key: impl Into<Key>,
        field: Attribute<S, T>,
    ) -> Result<Lob<'a>> {
        let (key, at) = (key.into(), S::model().position(field.name)?);
        let row = self.row(&key).await?.ok_or_else(|| self.missing(key))?;
        let object = Object {
            parts_table: if self.binding.local { LOCAL_PARTS } else { MASTER_PARTS },
            number: self.binding.value(&row, at)?.as_i64(),
            owner: (self.table().into(), row.key(), self.binding.column(at).name.clone()),
            locked: false,
            position: 0,
        };
        Ok(Lob { transaction: self.context, object, streaming: Streaming::default() })
    }
}

impl Lob<'_> {
    /// The length in bytes.
    pub async fn length(&self) -> Result<u64> {
        // A write that waited for this call may have given the object its number.
        let transaction = self.transaction.untyped().await?;
        self.streaming.written().unwrap_or(&self.object).length(transaction).await
    }

    /// Cuts the object short, or extends it with zeros.
    pub async fn set_length(&mut self, length: u64) -> Result<()> {
        self.settle().await?;
        self.object.set_length(self.transaction.untyped().await?, length).await
    }

    /// Moves the position, which may pass the end, and returns it.
    pub async fn seek(&mut self, to: SeekFrom) -> Result<u64> {
        self.settle().await?;
        self.object.seek(self.transaction.untyped().await?, to).await
    }

    /// Reads some bytes into `buffer`, and returns how many: 0 only at the end.
    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.settle().await?;
        self.object.read(self.transaction.untyped().await?, buffer).await
    }

    /// Writes all of `data` at the position.
    pub async fn write(&mut self, data: impl AsRef<[u8]>) -> Result<()> {
        let data = data.as_ref();
        self.settle().await?;
        self.object.write(self.transaction.untyped().await?, data).await
    }

    /// Writes all that `source` has at the position, and returns how many bytes that was.
    pub async fn copy_from(&mut self, mut source: impl AsyncRead + Unpin) -> Result<u64> {
        self.settle().await?;
        let (start, mut buffer) = (self.object.position, Vec::new());
        while (&mut source).take(PART).read_to_end(&mut buffer).await? > 0 {
            self.write(&buffer).await?;
            buffer.clear();
        }
        Ok(self.object.position - start)
    }

    /// Reads from the position to the end into `sink`, and returns how many bytes that was.
    pub async fn copy_to(&mut self, mut sink: impl AsyncWrite + Unpin) -> Result<u64> {
        self.settle().await?;
        let (start, mut buffer) = (self.object.position, vec![0; PART as usize]);
        while let count @ 1.. = self.read(&mut buffer).await? {
            sink.write_all(&buffer[..count]).await?;
        }
        sink.flush().await?;
        Ok(self.object.position - start)
    }

    /// The text from the position to the end.
    pub async fn text(&mut self) -> Result<String> {
        let mut bytes = Vec::new();
        self.copy_to(&mut bytes).await?;
        String::from_utf8(bytes)
            .map_err(|error| ErrorKind::Invalid.because(format!("the object is no text: {error}")))
    }
}
