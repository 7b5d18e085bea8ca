//! Sorting more than fits in memory.

use std::cmp::Ordering;
use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::path::PathBuf;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::backend::blocking;
use crate::{Error, ErrorKind, Result};

/// The most runs that are merged at once, which bounds open files and read buffers.
const FAN_IN: usize = 64;
/// How many items cross to or from a blocking thread at once.
const CHUNK: usize = 1024;

/// Where and from what size a sort spills to disk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SortOptions {
    /// The bytes to hold before a run is written out.
    pub memory: usize,
    /// Where runs go. They have no names, so a crash leaves nothing behind.
    pub directory: PathBuf,
}

impl Default for SortOptions {
    fn default() -> Self {
        Self { memory: 32 << 20, directory: std::env::temp_dir() }
    }
}

type Items<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// A blocking merge sort. Equal items come out in no set order.
pub struct Sorter<T, C> {
    options: SortOptions,
    compare: C,
    items: Vec<T>,
    weight: usize,
    runs: Vec<Items<T>>,
}

impl<T, C> Sorter<T, C>
where
    T: Serialize + DeserializeOwned + Send + 'static,
    C: Fn(&T, &T) -> Ordering + Clone + Send + 'static,
{
    /// An empty sorter.
    pub fn new(options: SortOptions, compare: C) -> Self {
        Self { options, compare, items: Vec::new(), weight: 0, runs: Vec::new() }
    }

    /// Adds an item that holds about `weight` bytes of heap.
    pub fn push(&mut self, item: T, weight: usize) -> Result<()> {
        self.items.push(item);
        self.weight += weight + size_of::<T>();
        if self.weight > self.options.memory {
            let sorted = self.take_sorted();
            let run = self.write_run(sorted)?;
            self.runs.push(run);
        }
        if self.runs.len() == FAN_IN {
            let merged = merge(std::mem::take(&mut self.runs), self.compare.clone())?;
            self.runs = vec![self.write_run(merged)?];
        }
        Ok(())
    }

    /// The items in order.
    pub fn finish(mut self) -> Result<Items<T>> {
        let last = self.take_sorted();
        if self.runs.is_empty() {
            return Ok(last);
        }
        self.runs.push(last);
        merge(self.runs, self.compare)
    }

    fn take_sorted(&mut self) -> Items<T> {
        self.weight = 0;
        self.items.sort_unstable_by(&self.compare);
        Box::new(std::mem::take(&mut self.items).into_iter().map(Ok))
    }

    fn write_run(&self, items: Items<T>) -> Result<Items<T>> {
        let file = tempfile::tempfile_in(&self.options.directory)
            .map_err(|error| Error::from(error).context("cannot spill a sort to disk"))?;
        let mut writer = BufWriter::with_capacity(1 << 16, file);
        let (mut count, mut buffer) = (0_u64, Vec::new());
        for item in items {
            buffer.clear();
            buffer = postcard::to_extend(&item?, buffer).map_err(damaged)?;
            writer.write_all(&(buffer.len() as u64).to_le_bytes())?;
            writer.write_all(&buffer)?;
            count += 1;
        }
        let mut file: File = writer.into_inner().map_err(|error| error.into_error())?;
        file.rewind()?;
        let mut reader = BufReader::with_capacity(1 << 16, file);
        Ok(Box::new((0..count).map(move |_| {
            let mut length = [0; 8];
            reader.read_exact(&mut length)?;
            buffer.resize(u64::from_le_bytes(length) as usize, 0);
            reader.read_exact(&mut buffer)?;
            postcard::from_bytes(&buffer).map_err(damaged)
        })))
    }
}

fn damaged(error: postcard::Error) -> Error {
    ErrorKind::Storage.because(format!("a sort's spill file is unusable: {error}"))
}

fn merge<T: Send + 'static>(
    mut runs: Vec<Items<T>>,
    compare: impl Fn(&T, &T) -> Ordering + Send + 'static,
) -> Result<Items<T>> {
    // Each run's next item, with the smallest last.
    let mut heads = Vec::new();
    for (index, run) in runs.iter_mut().enumerate() {
        heads.extend(run.next().transpose()?.map(|item| (item, index)));
    }
    heads.sort_by(|a, b| compare(&b.0, &a.0));
    Ok(Box::new(std::iter::from_fn(move || {
        let (smallest, index) = heads.pop()?;
        match runs[index].next() {
            Some(Ok(item)) => {
                let place = heads.partition_point(|(head, _)| compare(head, &item).is_gt());
                heads.insert(place, (item, index));
            }
            Some(Err(error)) => return Some(Err(error)),
            None => {}
        }
        Some(Ok(smallest))
    })))
}

/// Reads `items` to their end, and returns them in the order of `compare`.
///
/// To sort rows, sort their [`values`](crate::Row::values).
pub async fn sort<T>(
    items: impl Stream<Item = Result<T>>,
    compare: impl Fn(&T, &T) -> Ordering + Clone + Send + 'static,
    options: SortOptions,
) -> Result<stream::BoxStream<'static, Result<T>>>
where
    T: Serialize + DeserializeOwned + Send + 'static,
{
    let mut sorter = Sorter::new(options, compare);
    let mut chunks = std::pin::pin!(items.chunks(CHUNK));
    while let Some(chunk) = chunks.next().await {
        sorter = blocking(move || {
            for item in chunk {
                let item = item?;
                let bytes = postcard::experimental::serialized_size(&item).map_err(damaged)?;
                sorter.push(item, 2 * bytes + 32)?;
            }
            Ok(sorter)
        })
        .await?;
    }
    let sorted = blocking(|| sorter.finish()).await?;
    let chunks = stream::try_unfold(sorted, |mut sorted| {
        blocking(move || {
            let chunk: Vec<_> = sorted.by_ref().take(CHUNK).collect();
            Ok((!chunk.is_empty()).then(|| (stream::iter(chunk), sorted)))
        })
    });
    Ok(chunks.try_flatten().boxed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_sort_far_past_its_memory_loses_nothing() {
        let scrambled = (0..20_000_u32).map(|n| Ok(n * 7919 % 20_000));
        let options = SortOptions { memory: 4096, ..SortOptions::default() };
        let sorted = sort(stream::iter(scrambled), u32::cmp, options).await.unwrap();
        assert_eq!(sorted.try_collect::<Vec<_>>().await.unwrap(), Vec::from_iter(0..20_000));
    }

    #[test]
    fn only_a_sort_past_its_memory_needs_the_disk() {
        let directory = tempfile::tempdir().unwrap().path().to_owned();
        let mut sorter = Sorter::new(SortOptions { memory: 100, directory }, u8::cmp);
        sorter.push(1, 50).unwrap();
        assert_eq!(sorter.push(2, 50).unwrap_err().kind(), ErrorKind::Storage);
    }
}
