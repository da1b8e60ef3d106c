//! Finding an index's rows in the corpus that it was built from, and copying some of them.
//!
//! An index does not say which column its ids came from. Its vectors do: under the right one, they are the corpus's.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use bbc::internal::AnyIndex;
use bbc::{Metric, Mined, Store};
use bbc_io::internal::{Batch, Corpus, Destination, TableWriter, VectorColumn};

use crate::terminal::{bar, note};
use crate::text::{grouped, rows};
use crate::{ids, interrupt};

/// So many rows of a batch are looked up to tell which column holds the ids.
const SAMPLE_ROWS: usize = 256;

/// One way to pair the rows of the corpus with those of the index.
#[derive(Clone)]
struct Pairing {
    /// `None` stands for the row numbers.
    id_column: Option<String>,
    /// `None` in a corpus without vectors.
    vectors: Option<VectorColumn>,
}

pub(crate) struct Subset<'a> {
    index: &'a AnyIndex,
    corpus: Corpus,
    pairing: Pairing,
}

impl Pairing {
    fn numbers(&self, index: &AnyIndex, batch: &Batch<'_>, first_row: u64) -> bbc::Result<Vec<Option<i64>>> {
        match &self.id_column {
            Some(column) => ids::numbers(index, batch.ids(column, index.has_text_ids())?),
            None => Ok((first_row as i64..).take(batch.rows()).map(Some).collect()),
        }
    }

    /// Whether each of these rows of the batch has the vector that the index holds under its number.
    fn agreement(
        &self,
        index: &AnyIndex,
        batch: &Batch<'_>,
        pairs: &[(usize, i64)],
    ) -> bbc::Result<Vec<bool>> {
        let Some(column) = self.vectors.as_ref().filter(|_| !pairs.is_empty()) else {
            return Ok(vec![true; pairs.len()]);
        };
        let stored = index.rows()?.get(&pairs.iter().map(|&(_, number)| number).collect::<Vec<_>>())?;
        let (vectors, dim) = (batch.vectors(column)?, index.dim());
        Ok(pairs
            .iter()
            .zip(stored.chunks(dim))
            .map(|(&(row, _), stored)| is_stored_as(index, &vectors[row * dim..][..dim], stored))
            .collect())
    }

    /// The sampled rows that are in the index with their vectors, unless those are the fewer.
    fn evidence(&self, index: &AnyIndex, batch: &Batch<'_>, first_row: u64) -> Option<Vec<(usize, i64)>> {
        let (numbers, mut seen) = (self.numbers(index, batch, first_row).ok()?, HashSet::new());
        let known = numbers
            .into_iter()
            .take(SAMPLE_ROWS)
            .enumerate()
            .filter_map(|(row, number)| Some((row, number?)));
        let mut pairs: Vec<_> = known.filter(|&(_, number)| has_row(index, number)).collect();
        let (known, mut agreement) = (pairs.len(), self.agreement(index, batch, &pairs).ok()?.into_iter());
        pairs.retain(|&(_, number)| agreement.next() == Some(true) && seen.insert(number));
        (2 * pairs.len() > known).then_some(pairs)
    }
}

fn has_row(index: &AnyIndex, number: i64) -> bool {
    index.rows().and_then(|index| index.get(&[number])).is_ok()
}

fn is_stored_as(index: &AnyIndex, vector: &[f32], stored: &[f32]) -> bool {
    let norm = vector.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt();
    let scale = if index.metric() == Metric::Cosine && norm > 0.0 { norm.recip() } else { 1.0 };
    let distance = vector
        .iter()
        .zip(stored)
        .map(|(&a, &b)| (f64::from(a) * scale - f64::from(b)).powi(2))
        .sum::<f64>()
        .sqrt();
    // Well over the error of rounding to half floats, or to a byte a dimension.
    let tolerance = if index.store() == Store::None { 0.1 } else { 0.002 };
    distance <= tolerance * norm * scale + 1e-6
}

impl<'a> Subset<'a> {
    /// Refuses a corpus that is plainly not the index's.
    pub(crate) fn new(index: &'a AnyIndex, paths: &[PathBuf], id_column: Option<&str>) -> Result<Self> {
        let (corpus, name) = (Corpus::open(paths)?, paths[0].display());
        let (fitting, others): (Vec<_>, Vec<_>) =
            corpus.vector_columns().into_iter().partition(|column| column.dim() == index.dim());
        if let Some(other) = others.iter().find(|column| fitting.is_empty() && !column.is_wide()) {
            bail!(
                "{name}: not the index's corpus: its vectors have {} dimensions, the index has {}",
                other.dim(),
                index.dim()
            );
        }
        let has_row = |number: u64| has_row(index, number as i64);
        let may_count = !index.has_text_ids()
            && (!fitting.is_empty() || (has_row(corpus.rows().wrapping_sub(1)) && !has_row(corpus.rows())));
        let mut id_columns: Vec<_> = corpus.id_columns(index.has_text_ids()).into_iter().map(Some).collect();
        id_columns.extend(may_count.then_some(None));
        if id_column.is_some() {
            id_columns = vec![id_column];
        }
        let vectors = if fitting.is_empty() { vec![None] } else { fitting.into_iter().map(Some).collect() };
        let pair = |id: Option<&str>| {
            let id_column = id.map(str::to_owned);
            vectors
                .iter()
                .map(move |vectors| Pairing { id_column: id_column.clone(), vectors: vectors.clone() })
        };
        let pairings: Vec<_> = id_columns.into_iter().flat_map(pair).collect();

        let (mut found, mut first_row) = (Vec::new(), 0);
        corpus.for_each_batch(|batch| -> Result<bool> {
            id_column.map(|column| batch.ids(column, index.has_text_ids())).transpose()?;
            found.extend(
                pairings
                    .iter()
                    .filter_map(|pairing| Some((pairing.evidence(index, batch, first_row)?, pairing))),
            );
            first_row += batch.rows() as u64;
            Ok(found.is_empty())
        })?;
        found.sort_by_key(|(pairs, _)| std::cmp::Reverse(pairs.len()));
        let Some((best, pairing)) = found.first() else {
            bail!(
                "{name}: not the index's corpus: under no column of ids, nor by their numbers, are its rows those of the index"
            );
        };
        let is_open = pairing.vectors.is_none()
            && found.iter().any(|(pairs, _)| pairs.len() == best.len() && pairs != best);
        ensure!(!is_open, "{name}: cannot tell which column holds the ids; name it with --id-column");
        Ok(Self { index, pairing: (*pairing).clone(), corpus })
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.corpus.paths().iter().map(PathBuf::as_path)
    }

    pub(crate) fn writer<'w>(&self, destination: Destination<'w>) -> bbc_io::Result<TableWriter<'w>> {
        self.corpus.writer(destination)
    }

    /// Writes the mined rows in the order of the corpus.
    pub(crate) fn copy(&self, mined: &Mined, writer: &mut TableWriter<'_>) -> Result<()> {
        let mut wanted: HashMap<i64, usize> = mined.ids().iter().copied().zip(0..).collect();
        let (bar, mut first_row, mut changed) = (bar("copying", self.corpus.rows() as usize), 0, 0);
        self.corpus.for_each_batch(|batch| -> Result<bool> {
            interrupt::check()?;
            let (mut pairs, mut taken) = (Vec::new(), Vec::new());
            for (row, number) in self.pairing.numbers(self.index, batch, first_row)?.into_iter().enumerate() {
                if let Some((number, place)) = number.and_then(|number| wanted.remove_entry(&number)) {
                    pairs.push((row, number));
                    taken.push((row, mined.scores()[place], mined.seeds()[place]));
                }
            }
            for (&(row, _), agrees) in pairs.iter().zip(self.pairing.agreement(self.index, batch, &pairs)?) {
                // An id vouches for a row whose vector was replaced. A row number vouches for nothing.
                changed += usize::from(!agrees);
                if !agrees && (self.pairing.id_column.is_none() || 2 * changed > mined.ids().len()) {
                    let (path, row) = batch.locate(row);
                    bail!("{}: not the index's corpus: row {row} has another vector there", path.display());
                }
            }
            if !taken.is_empty() {
                batch.copy(&taken, writer)?;
            }
            first_row += batch.rows() as u64;
            bar.inc(batch.rows() as u64);
            Ok(!wanted.is_empty())
        })?;
        if let Some(&number) = wanted.keys().min() {
            let id = self.index.text_id(number).map_or(number.to_string(), |text| format!("{text:?}"));
            let (name, count) = (self.corpus.paths()[0].display(), grouped(wanted.len()));
            bail!(
                "{name}: not all of the index's corpus: it lacks {count} of the mined rows, such as id {id}"
            );
        }
        if changed > 0 {
            note(format_args!("The corpus has another vector than the index for {}", rows(changed)));
        }
        Ok(())
    }
}
