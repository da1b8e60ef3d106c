//! `bbc info`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bbc::{Index, OpenOptions};
use indicatif::DecimalBytes;
use serde_json::json;

use crate::terminal::{print, watch};
use crate::text::grouped;

#[derive(clap::Args)]
pub(super) struct Info {
    /// The index file
    index: PathBuf,

    /// Read the whole file and check every checksum
    #[arg(long)]
    verify: bool,

    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

impl Info {
    pub(super) fn run(self) -> Result<()> {
        let options = OpenOptions::new().verify(self.verify);
        let index = watch(|progress| Index::open_with(&self.index, &options.progress(progress)))?;
        let bytes = fs::metadata(&self.index).with_context(|| self.index.display().to_string())?.len();
        let dead_bytes = bytes.saturating_sub(index.file_size());
        let backend = bbc::simd_backend()?;
        if self.json {
            let facts = json!({
                "rows": index.len(),
                "dim": index.dim(),
                "metric": index.metric().name(),
                "quantizer": index.quantizer().name(),
                "store": index.store().name(),
                "nlist": index.nlist(),
                "bytes": bytes,
                "dead_bytes": dead_bytes,
                "verified": self.verify,
                "simd": backend,
            });
            return print(&format!("{facts:#}\n"));
        }
        let facts = [
            ("rows", grouped(index.len())),
            ("dimensions", grouped(index.dim())),
            ("metric", index.metric().to_string()),
            ("quantizer", index.quantizer().to_string()),
            ("store", index.store().to_string()),
            ("lists", grouped(index.nlist())),
            ("size", DecimalBytes(bytes).to_string()),
            ("dead space", DecimalBytes(dead_bytes).to_string()),
            ("checksums", if self.verify { "all correct" } else { "not read (see --verify)" }.to_owned()),
            ("simd", backend.to_owned()),
        ];
        print(&facts.map(|(name, value)| format!("{name:12}{value}\n")).concat())
    }
}
