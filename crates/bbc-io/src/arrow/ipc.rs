//! Arrow IPC: a stream of messages, or a file (Feather), whose footer says where they lie.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use arrow_array::RecordBatchReader;
use arrow_ipc::reader::{FileReader, StreamReader, read_footer_length};

use super::{Batches, FORMAT, Projection, guarded_stream, unreadable};
use crate::Result;
use crate::guard::guarded;

pub(crate) const MAGIC: &[u8] = b"ARROW1\0\0";

/// The footer's length and the magic number again.
const TRAILER_BYTES: u64 = 10;

/// A stream may end without its mark, but one that `must_be_closed` has then been cut off.
pub(crate) fn open(path: &Path, must_be_closed: bool) -> Result<Batches> {
    let file = File::open(path)?;
    let mut file = Bounded { size: file.metadata()?.len(), file };
    let has_footer = file.bytes(0, MAGIC.len() as u64)? == MAGIC;
    let rows = guarded(FORMAT, || {
        if has_footer { file.rows_by_footer() } else { file.rows_of_stream(must_be_closed) }
    })?;
    let path = path.to_owned();
    let reader = move |roots: Option<Vec<usize>>| {
        let file = BufReader::new(File::open(&path)?);
        guarded::<Box<dyn RecordBatchReader + Send>>(FORMAT, || match has_footer {
            true => Ok(Box::new(FileReader::try_new(file, roots).map_err(unreadable)?)),
            false => Ok(Box::new(StreamReader::try_new(file, roots).map_err(unreadable)?)),
        })
    };
    let schema = reader(None)?.schema();
    let open =
        move |projection: &Projection| Ok(guarded_stream(FORMAT, reader(Some(projection.roots.clone()))?));
    Ok(Batches { schema, rows, open: Arc::new(open) })
}

/// Counts rows without reading them, and checks every length against the file on the way.
struct Bounded {
    file: File,
    size: u64,
}

impl Bounded {
    fn end(&self, start: u64, length: u64) -> Result<u64> {
        start
            .checked_add(length)
            .filter(|&end| end <= self.size)
            .ok_or_else(|| unreadable("the file is cut short"))
    }

    fn bytes(&mut self, start: u64, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (self.end(start, length)? - start) as usize];
        self.file.seek(SeekFrom::Start(start))?;
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// The rows of the message at `start`, and where it ends. `None` is the end of the stream.
    fn message(&mut self, mut start: u64) -> Result<Option<(u64, u64)>> {
        if self.bytes(start, 4)? == [0xff; 4] {
            start += 4;
        }
        let length = u32::from_le_bytes(bytemuck::pod_read_unaligned(&self.bytes(start, 4)?)).into();
        if length == 0 {
            return Ok(None);
        }
        let bytes = self.bytes(start + 4, length)?;
        let message = arrow_ipc::root_as_message(&bytes).map_err(unreadable)?;
        let rows = u64::try_from(message.header_as_record_batch().map_or(0, |batch| batch.length()));
        Ok(Some((rows.map_err(unreadable)?, self.end(start + 4 + length, message.bodyLength() as u64)?)))
    }

    fn rows_of_stream(&mut self, must_be_closed: bool) -> Result<u64> {
        let (mut rows, mut start) = (0_u64, 0);
        while start < self.size
            && let Some((more, end)) = self.message(start)?
        {
            (rows, start) = (rows.saturating_add(more), end);
        }
        // The mark at the end takes 8 bytes. More would be another stream, whose rows the reader never gets to.
        match self.size - start {
            0 if must_be_closed => Err(unreadable(format_args!("the stream broke off after {rows} rows"))),
            0..=8 => Ok(rows),
            _ => Err(unreadable("bytes follow the end of the stream")),
        }
    }

    fn rows_by_footer(&mut self) -> Result<u64> {
        let trailer = self.bytes(self.size.saturating_sub(TRAILER_BYTES), TRAILER_BYTES)?;
        let length = read_footer_length(bytemuck::pod_read_unaligned(&trailer)).map_err(unreadable)? as u64;
        let bytes = self.bytes(self.size.wrapping_sub(TRAILER_BYTES + length), length)?;
        let footer = arrow_ipc::root_as_footer(&bytes).map_err(unreadable)?;
        let mut rows = 0_u64;
        for block in footer.recordBatches().into_iter().chain(footer.dictionaries()).flatten() {
            self.end(
                self.end(block.offset() as u64, block.metaDataLength() as u64)?,
                block.bodyLength() as u64,
            )?;
            rows = rows.saturating_add(self.message(block.offset() as u64)?.map_or(0, |(rows, _)| rows));
        }
        Ok(rows)
    }
}
