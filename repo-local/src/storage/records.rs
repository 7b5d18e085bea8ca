//! Byte strings kept in a nameless file, to be read back in order.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::Path;

const BUFFER: usize = 1 << 16;

/// Each record follows its length, in 8 bytes.
pub(crate) struct Records {
    file: BufWriter<File>,
    /// Whether a reader has moved the file's position away from its end.
    rewound: bool,
}

pub(crate) struct RecordReader<'a>(BufReader<&'a File>);

impl Records {
    pub(crate) fn new(directory: &Path) -> io::Result<Self> {
        let file = BufWriter::with_capacity(BUFFER, tempfile::tempfile_in(directory)?);
        Ok(Self { file, rewound: false })
    }

    pub(crate) fn append(&mut self, record: &[u8]) -> io::Result<()> {
        if self.rewound {
            self.file.seek(SeekFrom::End(0))?;
            self.rewound = false;
        }
        self.file.write_all(&(record.len() as u64).to_le_bytes())?;
        self.file.write_all(record)
    }

    /// Reads from the first record on.
    pub(crate) fn read(&mut self) -> io::Result<RecordReader<'_>> {
        self.rewound = true;
        self.file.rewind()?;
        Ok(RecordReader(BufReader::with_capacity(BUFFER, self.file.get_ref())))
    }
}

impl RecordReader<'_> {
    pub(crate) fn has_more(&mut self) -> io::Result<bool> {
        Ok(!self.0.fill_buf()?.is_empty())
    }

    /// Puts the next record in place of what `record` holds.
    pub(crate) fn read_into(&mut self, record: &mut Vec<u8>) -> io::Result<()> {
        let mut length = [0; 8];
        self.0.read_exact(&mut length)?;
        let length = u64::from_le_bytes(length);

        record.clear();
        match self.0.by_ref().take(length).read_to_end(record)? as u64 == length {
            true => Ok(()),
            false => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}
