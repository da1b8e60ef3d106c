//! The first rows of a big-ann file: a `u32` row count, a `u32` dimension, then float32 rows.
//!
//! Those rows are laid out as in a `.npy` file, so they are saved behind a `.npy` header as they arrive.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::download::{Downloader, Remote};

const HEADER_BYTES: u64 = 8;

pub(super) struct BigAnn {
    pub(super) url: String,
    /// The rows of the whole file.
    pub(super) rows: u32,
    pub(super) dim: u32,
}

impl BigAnn {
    /// Saves the first `rows` rows as `path`, after checking the remote file's header and size.
    pub(super) fn save_prefix(&self, downloader: &Downloader, rows: u64, path: &Path) -> Result<()> {
        let end_of = |rows: u64| {
            let end =
                rows.checked_mul(4 * u64::from(self.dim)).and_then(|bytes| bytes.checked_add(HEADER_BYTES));
            end.context("the catalogue gives an impossible size")
        };
        let size = Some(end_of(self.rows.into())?);
        let remote = |range| Remote { url: &self.url, size, range: Some(range) };

        let header = downloader.read(&remote(0..HEADER_BYTES))?;
        let field = |index: usize| u32::from_le_bytes(header.as_chunks().0[index]);
        ensure!(
            (field(0), field(1)) == (self.rows, self.dim),
            "{} holds {} rows of {} dimensions, not {} of {}",
            self.url,
            field(0),
            field(1),
            self.rows,
            self.dim,
        );
        downloader.save(&remote(HEADER_BYTES..end_of(rows)?), &npy_header(rows, self.dim), path, |_| Ok(()))
    }
}

/// Version 1.0, padded to 128 bytes, which hold any shape and keep the rows aligned.
fn npy_header(rows: u64, dim: u32) -> Vec<u8> {
    let fields = format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({rows}, {dim}), }}");
    let text = format!("{fields:<117}\n");
    [b"\x93NUMPY\x01\x00", &(text.len() as u16).to_le_bytes()[..], text.as_bytes()].concat()
}
