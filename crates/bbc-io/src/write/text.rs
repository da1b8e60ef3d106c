//! CSV and TSV results.

use std::io::Write;

use super::{ResultColumns, Sink};
use crate::Result;

const FLUSH_BYTES: usize = 1 << 16;

pub(super) struct Delimited<W> {
    stream: W,
    separator: u8,
    buffer: Vec<u8>,
}

impl<W: Write> Delimited<W> {
    pub(super) fn new(stream: W, separator: u8, columns: ResultColumns) -> Self {
        let names: &[&[u8]] = match columns {
            ResultColumns::Ids => &[b"query", b"rank", b"id"],
            ResultColumns::IdsAndScores => &[b"query", b"rank", b"id", b"score"],
        };
        let mut buffer = names.join(&separator);
        buffer.push(b'\n');
        Self { stream, separator, buffer }
    }
}

impl<W: Write> Sink for Delimited<W> {
    fn write(&mut self, query: u64, ids: &[i64], scores: &[f32]) -> Result<()> {
        let (mut integer, mut float) = (itoa::Buffer::new(), ryu::Buffer::new());
        let query = query.to_string();
        for (rank, &id) in ids.iter().enumerate() {
            self.buffer.extend_from_slice(query.as_bytes());
            self.buffer.push(self.separator);
            self.buffer.extend_from_slice(integer.format(rank).as_bytes());
            self.buffer.push(self.separator);
            self.buffer.extend_from_slice(integer.format(id).as_bytes());
            if let Some(&score) = scores.get(rank) {
                self.buffer.push(self.separator);
                self.buffer.extend_from_slice(float.format(score).as_bytes());
            }
            self.buffer.push(b'\n');
            if self.buffer.len() >= FLUSH_BYTES {
                self.stream.write_all(&self.buffer)?;
                self.buffer.clear();
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.stream.write_all(&self.buffer)?;
        Ok(self.stream.flush()?)
    }
}
