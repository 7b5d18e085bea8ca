//! Sorting more than fits in memory.

use std::cmp::Ordering;
use std::path::PathBuf;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::runs::{Runs, damaged};
use crate::Result;
use crate::backend::blocking;

/// The bytes of items that cross to or from a blocking thread at once.
const CHUNK: usize = 256 << 10;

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
    /// The weight of the largest of `items`.
    heaviest: usize,
    spilled: Option<Runs<T>>,
}

impl<T, C> Sorter<T, C>
where
    T: Serialize + DeserializeOwned + Send + 'static,
    C: Fn(&T, &T) -> Ordering + Clone + Send + 'static,
{
    /// An empty sorter.
    pub fn new(options: SortOptions, compare: C) -> Self {
        Self { options, compare, items: Vec::new(), weight: 0, heaviest: 0, spilled: None }
    }

    /// Adds an item that holds about `weight` bytes of heap.
    pub fn push(&mut self, item: T, weight: usize) -> Result<()> {
        let weight = weight + size_of::<T>();
        self.items.push(item);
        self.weight += weight;
        self.heaviest = self.heaviest.max(weight);

        if self.weight > self.options.memory {
            let mut runs = match self.spilled.take() {
                Some(runs) => runs,
                None => Runs::new(&self.options.directory)?,
            };
            let written = self.write_run(&mut runs);
            self.spilled = Some(runs);
            return written;
        }
        Ok(())
    }

    /// The items in order.
    pub fn finish(mut self) -> Result<Items<T>> {
        let Some(mut runs) = self.spilled.take() else { return Ok(Box::new(self.take_sorted())) };

        // The merge needs the memory that the last items hold.
        self.write_run(&mut runs)?;
        Ok(Box::new(runs.merge(self.options.memory, self.compare)?))
    }

    fn write_run(&mut self, runs: &mut Runs<T>) -> Result<()> {
        let heaviest = std::mem::take(&mut self.heaviest);
        runs.add(self.take_sorted(), heaviest)
    }

    fn take_sorted(&mut self) -> impl Iterator<Item = Result<T>> + use<T, C> {
        self.weight = 0;
        self.items.sort_unstable_by(&self.compare);
        std::mem::take(&mut self.items).into_iter().map(Ok)
    }
}

/// Items on their way to or from a blocking thread.
struct Chunk<T> {
    items: Vec<Weighed<T>>,
    weight: usize,
}

struct Weighed<T> {
    item: T,
    /// About how many bytes of heap it holds.
    heap: usize,
}

impl<T: Serialize> Chunk<T> {
    fn new() -> Self {
        Self { items: Vec::new(), weight: 0 }
    }

    fn push(&mut self, item: T) -> Result<()> {
        let heap = 2 * postcard::experimental::serialized_size(&item).map_err(damaged)? + 32;
        self.items.push(Weighed { item, heap });
        self.weight += heap + size_of::<T>();
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.weight >= CHUNK
    }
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
    let mut items = std::pin::pin!(items.fuse());
    while !items.is_done() {
        let mut chunk = Chunk::new();
        while !chunk.is_full()
            && let Some(item) = items.next().await
        {
            chunk.push(item?)?;
        }

        sorter = blocking(move || {
            chunk.items.into_iter().try_for_each(|next| sorter.push(next.item, next.heap))?;
            Ok(sorter)
        })
        .await?;
    }

    let sorted = blocking(|| sorter.finish()).await?;
    let chunks = stream::try_unfold(sorted, |mut sorted| {
        blocking(move || {
            let mut chunk = Chunk::new();
            while !chunk.is_full()
                && let Some(item) = sorted.next()
            {
                chunk.push(item?)?;
            }

            let has_items = !chunk.items.is_empty();
            let items = chunk.items.into_iter().map(|next| Ok(next.item));
            Ok(has_items.then(|| (stream::iter(items), sorted)))
        })
    });
    Ok(chunks.try_flatten().boxed())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use serde::Deserialize;

    use super::*;
    use crate::ErrorKind;

    static ALIVE: AtomicUsize = AtomicUsize::new(0);
    static MOST_ALIVE: AtomicUsize = AtomicUsize::new(0);

    /// A text that counts how many of its kind are in memory.
    #[derive(Serialize, Deserialize)]
    #[serde(from = "String")]
    struct Counted(String);

    impl From<String> for Counted {
        fn from(text: String) -> Self {
            MOST_ALIVE.fetch_max(ALIVE.fetch_add(1, Relaxed) + 1, Relaxed);
            Self(text)
        }
    }

    impl Drop for Counted {
        fn drop(&mut self) {
            ALIVE.fetch_sub(1, Relaxed);
        }
    }

    #[tokio::test]
    async fn a_sort_of_large_items_holds_few_at_a_time() {
        let text = |n: u32| format!("{n:03}{}", "x".repeat(100_000));
        let scrambled = (0..200).map(|n| Ok(Counted::from(text(n * 7919 % 200))));
        let options = SortOptions { memory: 1 << 20, ..SortOptions::default() };
        let by_text = |a: &Counted, b: &Counted| a.0.cmp(&b.0);

        let mut sorted = sort(stream::iter(scrambled), by_text, options).await.unwrap();
        for n in 0..200 {
            assert!(sorted.try_next().await.unwrap().unwrap().0 == text(n));
        }
        assert!(sorted.next().await.is_none());
        assert!(MOST_ALIVE.load(Relaxed) <= 10, "{MOST_ALIVE:?} items were held at once");
    }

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
