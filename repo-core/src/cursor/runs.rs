//! Sorted runs in a nameless file, and their merge in bounded memory.

use std::cmp::Ordering;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::marker::PhantomData;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, ErrorKind, Result};

/// The most runs that are merged at once.
const FAN_IN: usize = 64;
const MIN_BUFFER: usize = 512;
const MAX_BUFFER: usize = 64 << 10;

/// Runs of items that are each in order. An item follows its length, in 8 bytes. All calls block.
pub struct Runs<T> {
    directory: PathBuf,
    file: Arc<File>,
    runs: Vec<Run>,
    items: PhantomData<fn(T)>,
}

struct Run {
    bytes: Range<u64>,
    /// The memory that its largest item takes.
    heaviest: usize,
}

impl<T: Serialize + DeserializeOwned> Runs<T> {
    /// Creates their file in `directory`.
    pub fn new(directory: &Path) -> Result<Self> {
        let file = tempfile::tempfile_in(directory)
            .map_err(|error| Error::from(error).context("cannot spill a sort to disk"))?;
        Ok(Self {
            directory: directory.to_owned(),
            file: Arc::new(file),
            runs: Vec::new(),
            items: PhantomData,
        })
    }

    /// Adds a run, no item of which takes more than `heaviest` bytes of memory.
    pub fn add(&mut self, sorted: impl Iterator<Item = Result<T>>, heaviest: usize) -> Result<()> {
        let mut writer = BufWriter::with_capacity(MAX_BUFFER, &*self.file);
        let start = writer.stream_position()?;

        let mut encoded = Vec::new();
        for item in sorted {
            encoded.clear();
            encoded = postcard::to_extend(&item?, encoded).map_err(damaged)?;
            writer.write_all(&(encoded.len() as u64).to_le_bytes())?;
            writer.write_all(&encoded)?;
        }

        writer.flush()?;
        self.runs.push(Run { bytes: start..writer.stream_position()?, heaviest });
        Ok(())
    }

    /// All items in order. It holds about `memory` bytes, or a few items if those are larger: runs
    /// that are too many for that are first merged into fewer.
    pub fn merge<C: Fn(&T, &T) -> Ordering>(
        mut self,
        memory: usize,
        compare: C,
    ) -> Result<Merge<T, C>> {
        let buffer = (memory / (2 * FAN_IN)).clamp(MIN_BUFFER, MAX_BUFFER);
        while fitting(&self.runs, memory, buffer) < self.runs.len() {
            let mut fewer = Self::new(&self.directory)?;
            let mut left = self.runs.as_slice();
            while !left.is_empty() {
                let group;
                (group, left) = left.split_at(fitting(left, memory, buffer));
                let heaviest = group.iter().map(|run| run.heaviest).max().unwrap_or(0);
                fewer.add(Merge::new(&self.file, group, buffer, &compare)?, heaviest)?;
            }
            self = fewer;
        }
        Merge::new(&self.file, &self.runs, buffer, compare)
    }
}

/// How many of the first `runs` to merge at once. Fewer than two would make no progress.
fn fitting(runs: &[Run], memory: usize, buffer: usize) -> usize {
    let mut needed = 0_usize;
    let fit = runs.iter().take(FAN_IN).take_while(|run| {
        needed = needed.saturating_add(buffer).saturating_add(run.heaviest);
        needed <= memory
    });
    fit.count().max(2).min(runs.len())
}

/// The items of several runs, in order.
pub struct Merge<T, C> {
    readers: Vec<BufReader<Stretch>>,
    /// The next item of each run that has one, with the smallest last.
    heads: Vec<Head<T>>,
    compare: C,
    encoded: Vec<u8>,
}

struct Head<T> {
    item: T,
    run: usize,
}

impl<T: DeserializeOwned, C: Fn(&T, &T) -> Ordering> Merge<T, C> {
    fn new(file: &Arc<File>, runs: &[Run], buffer: usize, compare: C) -> Result<Self> {
        let open = |run: &Run| {
            let stretch = Stretch { file: file.clone(), left: run.bytes.clone() };
            BufReader::with_capacity(buffer, stretch)
        };
        let readers = runs.iter().map(open).collect();

        let mut merge = Self { readers, heads: Vec::new(), compare, encoded: Vec::new() };
        (0..runs.len()).try_for_each(|run| merge.advance(run))?;
        Ok(merge)
    }

    /// Puts the next item of `run` among the heads.
    fn advance(&mut self, run: usize) -> Result<()> {
        let reader = &mut self.readers[run];
        if reader.fill_buf()?.is_empty() {
            return Ok(());
        }

        let mut length = [0; 8];
        reader.read_exact(&mut length)?;
        self.encoded.clear();
        reader.take(u64::from_le_bytes(length)).read_to_end(&mut self.encoded)?;
        let item = postcard::from_bytes(&self.encoded).map_err(damaged)?;

        let place = self.heads.partition_point(|head| (self.compare)(&head.item, &item).is_gt());
        self.heads.insert(place, Head { item, run });
        Ok(())
    }
}

impl<T: DeserializeOwned, C: Fn(&T, &T) -> Ordering> Iterator for Merge<T, C> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        let Head { item, run } = self.heads.pop()?;
        Some(self.advance(run).map(|()| item))
    }
}

/// What is left to read of one run. The runs share the file's position, so each read seeks.
struct Stretch {
    file: Arc<File>,
    left: Range<u64>,
}

impl Read for Stretch {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut file = &*self.file;
        file.seek(SeekFrom::Start(self.left.start))?;
        let count = file.take(self.left.end - self.left.start).read(buffer)?;
        self.left.start += count as u64;
        Ok(count)
    }
}

pub(super) fn damaged(error: postcard::Error) -> Error {
    ErrorKind::Storage.because(format!("a sort's spill file is unusable: {error}"))
}
