//! Holding a whole result in bounded memory, so that a slow reader needs no connection.

use std::fs::File;
use std::io::{Read, Seek, Write};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use nearcopy_core::backend::blocking;
use nearcopy_core::{Error, ErrorKind, Result, Value};

/// Rows go to disk, and come back, in batches of about this weight.
const BATCH_BYTES: usize = 8 << 20;

type Batch = Vec<Vec<Value>>;

/// Reads `rows` to their end, and returns them in the same order. Few rows never touch the disk.
pub(crate) async fn spool(
    mut rows: BoxStream<'_, Result<Vec<Value>>>,
) -> Result<BoxStream<'static, Result<Vec<Value>>>> {
    let mut spill = None;
    let mut batch = Batch::new();
    let mut weight = 0;
    while let Some(values) = rows.try_next().await? {
        if weight > BATCH_BYTES {
            let full = std::mem::take(&mut batch);
            let append = move || spill.map_or_else(Spill::new, Ok)?.append(&full);
            spill = Some(blocking(append).await?);
            weight = 0;
        }
        weight += size_of_val(&values) + values.iter().map(Value::weight).sum::<usize>();
        batch.push(values);
    }

    let last = stream::iter(batch).map(Ok);
    Ok(match spill {
        Some(spill) => spill.into_rows()?.chain(last).boxed(),
        None => last.boxed(),
    })
}

/// Batches in a file that has no name, so a crash leaves nothing behind.
struct Spill {
    file: File,
    lengths: Vec<usize>,
}

impl Spill {
    fn new() -> Result<Self> {
        let file = tempfile::tempfile()
            .map_err(|error| Error::from(error).context("cannot spill a result to disk"))?;
        Ok(Self { file, lengths: Vec::new() })
    }

    fn append(mut self, batch: &Batch) -> Result<Self> {
        let bytes = postcard::to_stdvec(batch).map_err(damaged)?;
        self.file.write_all(&bytes)?;
        self.lengths.push(bytes.len());
        Ok(self)
    }

    fn into_rows(mut self) -> Result<BoxStream<'static, Result<Vec<Value>>>> {
        self.file.rewind()?;
        let unread = (self.file, self.lengths.into_iter());
        let batches = stream::try_unfold(unread, |(mut file, mut lengths)| {
            blocking(move || {
                let Some(length) = lengths.next() else { return Ok(None) };
                let mut bytes = vec![0; length];
                file.read_exact(&mut bytes)?;
                let batch: Batch = postcard::from_bytes(&bytes).map_err(damaged)?;
                Ok(Some((stream::iter(batch).map(Ok), (file, lengths))))
            })
        });
        Ok(batches.try_flatten().boxed())
    }
}

fn damaged(error: postcard::Error) -> Error {
    ErrorKind::Storage.because(format!("a result's spill file is unusable: {error}"))
}
