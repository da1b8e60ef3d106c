//! `bbc info`.

use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bbc::OpenOptions;
use bbc::internal::AnyIndex;
use bbc_io::{ReadOptions, VectorFiles};
use bbc_storage::internal::MAGIC;
use indicatif::DecimalBytes;
use serde_json::{Value, json};

use crate::terminal::{note, print, watch};
use crate::text::grouped;

const SHOWN_ROWS: usize = 3;
const SHOWN_VALUES: usize = 6;
const SHOWN_NAMES: usize = 12;

#[derive(clap::Args)]
pub(super) struct Info {
    /// An index file, or a vector file or folder
    index: PathBuf,

    /// Read the whole file and check every checksum
    #[arg(long)]
    verify: bool,

    /// Print a JSON object
    #[arg(long)]
    json: bool,

    /// The column or array that holds the vectors of a vector file
    #[arg(long, value_name = "NAME")]
    column: Option<String>,

    /// The column or array that holds its ids
    #[arg(long, value_name = "NAME")]
    id_column: Option<String>,
}

impl Info {
    pub(super) fn run(self) -> Result<()> {
        let mut start = Vec::new();
        if self.index.is_file() {
            let _ = File::open(&self.index)
                .and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start));
        }
        let is_index = start == MAGIC || self.index.extension().is_some_and(|extension| extension == "bbc");
        if is_index { self.describe_index() } else { self.describe_vectors() }
    }

    fn describe_vectors(self) -> Result<()> {
        let options = self.column.iter().fold(ReadOptions::new(), ReadOptions::column);
        let files =
            VectorFiles::open([&self.index], &self.id_column.iter().fold(options, ReadOptions::id_column))?;
        files.notes().iter().for_each(note);
        let (mut chunks, mut values, mut ids) = (files.chunks(), Vec::new(), Vec::new());
        if let Some(chunk) = chunks.next_chunk()? {
            let rows = chunk.values().chunks(files.dim()).take(SHOWN_ROWS);
            values.extend(rows.map(|row| row[..row.len().min(SHOWN_VALUES)].to_vec()));
            ids.extend(chunk.ids().unwrap_or_default().iter().take(SHOWN_ROWS).map(|id| json!(id)));
            ids.extend(chunk.text_ids().unwrap_or_default().iter().take(SHOWN_ROWS).map(|id| json!(id)));
        }
        while self.verify && chunks.next_chunk()?.is_some() {}
        let (taken, left) = (files.vector_columns(), files.other_columns());
        if self.json {
            let facts = json!({
                "files": files.paths().len(),
                "rows": files.rows(),
                "dim": files.dim(),
                "columns": taken,
                "left_out": left,
                "first_values": values,
                "first_ids": ids,
                "notes": files.notes(),
            });
            return print(&format!("{facts:#}\n"));
        }
        let more = if files.dim() > SHOWN_VALUES { ", ..." } else { "" };
        let mut facts = vec![
            ("files", grouped(files.paths().len())),
            ("rows", grouped(files.rows() as usize)),
            ("dimensions", grouped(files.dim())),
            ("taken", listed(&taken, "the whole file")),
            ("left out", listed(&left, "nothing")),
        ];
        for (number, row) in values.iter().enumerate() {
            let (row, id) =
                (format!("{row:?}"), ids.get(number).map_or(number.to_string(), ToString::to_string));
            facts.push((
                if number == 0 { "first rows" } else { "" },
                format!("{id}: {}{more}", &row[1..row.len() - 1]),
            ));
        }
        print_facts(&facts)
    }

    fn describe_index(self) -> Result<()> {
        let options = OpenOptions::new().verify(self.verify);
        let index = watch(|progress| AnyIndex::open(&self.index, &options.progress(progress)))?;
        let bytes = fs::metadata(&self.index).with_context(|| self.index.display().to_string())?.len();
        // Each fact has a name for people and one for JSON, and a value for each.
        let count = |name, key, count: usize| (name, key, grouped(count), json!(count));
        let size = |name, key, bytes: u64| (name, key, DecimalBytes(bytes).to_string(), json!(bytes));
        let word = |name, word: &str| (name, name, word.to_owned(), json!(word));
        let (rows, documents) = (index.rows().ok(), index.documents());
        let checksums = if self.verify { "all correct" } else { "not read (see --verify)" };
        let facts = [
            rows.map(|_| count("rows", "rows", index.len())),
            documents.map(|_| count("documents", "documents", index.len())),
            documents.map(|index| count("vectors", "vectors", index.vector_count())),
            Some(count("dimensions", "dim", index.dim())),
            Some(word("ids", if index.has_text_ids() { "text" } else { "integer" })),
            Some(word("metric", index.metric().name())),
            rows.map(|index| word("quantizer", index.quantizer().name())),
            Some(word("store", index.store().name())),
            Some(count("lists", "nlist", index.nlist())),
            Some(size("size", "bytes", bytes)),
            rows.map(|index| size("dead space", "dead_bytes", bytes.saturating_sub(index.file_size()))),
            Some(("checksums", "verified", checksums.to_owned(), json!(self.verify))),
            Some(word("simd", bbc::simd_backend()?)),
        ];
        let facts = facts.into_iter().flatten();
        match self.json {
            true => print(&format!("{:#}\n", Value::from_iter(facts.map(|(_, key, _, value)| (key, value))))),
            false => print_facts(&Vec::from_iter(facts.map(|(name, _, text, _)| (name, text)))),
        }
    }
}

fn print_facts(facts: &[(&str, String)]) -> Result<()> {
    print(&facts.iter().map(|(name, value)| format!("{name:12}{value}\n")).collect::<String>())
}

/// Names in quotes, without the middle of a long list.
fn listed(names: &[&str], none: &str) -> String {
    let mut quoted: Vec<_> = names.iter().map(|name| format!("{name:?}")).collect();
    if names.len() > SHOWN_NAMES {
        quoted.splice(SHOWN_NAMES - 2..names.len() - 1, ["...".to_owned()]);
    }
    if names.is_empty() { none.to_owned() } else { quoted.join(", ") }
}
