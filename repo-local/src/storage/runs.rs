//! Sorted runs of entries in one nameless file, and their merge.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;

type Entry = (Vec<u8>, Vec<u8>);

/// An entry is its key and its value, each after its length in 4 bytes.
pub(super) struct Runs {
    file: File,
    runs: Vec<Range<u64>>,
}

/// What is left to read of one run.
struct Rest<'a>(&'a File, Range<u64>);

impl Read for Rest<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, left) = self;
        file.seek(SeekFrom::Start(left.start))?;
        file.take(left.end - left.start).read(buffer).inspect(|count| left.start += *count as u64)
    }
}

fn next(run: &mut impl BufRead) -> io::Result<Option<Entry>> {
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut part = || {
        let mut length = [0; 4];
        run.read_exact(&mut length)?;
        let mut bytes = vec![0; u32::from_le_bytes(length) as usize];
        run.read_exact(&mut bytes).map(|()| bytes)
    };
    Ok(Some((part()?, part()?)))
}

impl Runs {
    pub(super) fn new(directory: &Path) -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(directory)?, runs: Vec::new() })
    }

    pub(super) fn add<'a>(
        &mut self,
        sorted: impl Iterator<Item = (&'a [u8], &'a [u8])>,
    ) -> io::Result<()> {
        let (start, mut out) =
            (self.file.stream_position()?, BufWriter::with_capacity(1 << 16, &self.file));
        for part in sorted.flat_map(|(key, value)| [key, value]) {
            out.write_all(&u32::try_from(part.len()).map_err(io::Error::other)?.to_le_bytes())?;
            out.write_all(part)?;
        }
        self.runs.push(start..out.stream_position()?);
        Ok(())
    }

    /// All entries in order, with each key once.
    pub(super) fn merge(&self) -> io::Result<impl Iterator<Item = io::Result<Entry>>> {
        let open =
            |run: &Range<u64>| BufReader::with_capacity(1 << 15, Rest(&self.file, run.clone()));
        let (mut runs, mut heads) = (Vec::from_iter(self.runs.iter().map(open)), BinaryHeap::new());
        for (number, run) in runs.iter_mut().enumerate() {
            heads.extend(next(run)?.map(|entry| Reverse((entry, number))));
        }
        let mut take = move || {
            while let Some(Reverse((entry, number))) = heads.pop() {
                heads.extend(next(&mut runs[number])?.map(|entry| Reverse((entry, number))));
                if heads.peek().is_none_or(|Reverse(((key, _), _))| *key != entry.0) {
                    return Ok(Some(entry));
                }
            }
            Ok(None)
        };
        Ok(std::iter::from_fn(move || take().transpose()))
    }
}
