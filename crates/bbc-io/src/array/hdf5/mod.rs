//! HDF5, and the ann-benchmarks layout within it.

#[cfg(feature = "hdf5")]
mod c_library;
#[cfg(not(feature = "hdf5"))]
mod layout_5;
#[cfg(not(feature = "hdf5"))]
mod pure;

use std::path::Path;

#[cfg(feature = "hdf5")]
use self::c_library as backend;
#[cfg(not(feature = "hdf5"))]
use self::pure as backend;
use super::{Array, Contents, Elements, MAX_INFLATION, RowBytes, Texts, byte_size};
use crate::element::Element;
use crate::error::quoted;
use crate::guard::guarded;
use crate::{Error, Result};

const FORMAT: &str = "HDF5";

/// Links can make groups a cycle, so the search for datasets is bounded.
const MAX_GROUPS: usize = 256;

/// What a backend knows of a dataset of numbers.
struct Description {
    shape: Vec<u64>,
    element: Element,
    chunk_shape: Option<Vec<u64>>,
    /// The chunks that have been written, if the backend knows.
    stored_chunks: Option<u64>,
    compressed: bool,
}

enum Kind {
    Numbers(Description),
    /// Strings, in this shape.
    Text(Vec<u64>),
    Other,
}

pub(crate) fn open(path: &Path) -> Result<Contents> {
    // The backends' errors do not keep the operating system's.
    let file_size = std::fs::File::open(path)?.metadata()?.len();
    guarded(FORMAT, || {
        let file = backend::File::open(path)?;
        if file.attribute("type").as_deref() == Some("sparse") {
            return Err(Error::format("holds sparse sets, not dense vectors"));
        }
        let member = |name: String| {
            let array = file.dataset(&name).and_then(|dataset| match dataset.kind()? {
                Kind::Numbers(numbers) => array(path, file_size, name.clone(), numbers),
                Kind::Text(shape) if shape.len() == 1 && shape[0] <= file_size => {
                    Ok(texts(path, name.clone(), shape[0]))
                }
                _ => Err(Error::usage(format!("{} does not hold plain numbers", quoted(&name)))),
            });
            (name, array)
        };
        Ok(Contents {
            members: dataset_names(&file)?.into_iter().map(member).collect(),
            metric: file.attribute("distance"),
        })
    })
}

fn texts(path: &Path, name: String, rows: u64) -> Array {
    const WINDOW_ROWS: u64 = 1 << 16;
    let path = path.to_owned();
    let open = move || -> Result<Box<Texts>> {
        let dataset = guarded(FORMAT, || backend::File::open(&path)?.dataset(&name))?;
        let window =
            move |first| match guarded(FORMAT, || dataset.read_texts(first, WINDOW_ROWS.min(rows - first))) {
                Ok(texts) => texts.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            };
        Ok(Box::new((0..rows).step_by(WINDOW_ROWS as usize).flat_map(window)))
    };
    Array { shape: vec![rows], stated_shape: vec![rows], elements: Elements::Texts(Box::new(open)) }
}

fn dataset_names(file: &backend::File) -> Result<Vec<String>> {
    let mut names = Vec::new();
    let mut prefixes = vec![String::new()];
    for visited in 0..MAX_GROUPS {
        let Some(prefix) = prefixes.get(visited).cloned() else { break };
        let (datasets, groups) = file.children(&format!("/{}", prefix.trim_end_matches('/')))?;
        names.extend(datasets.iter().map(|name| format!("{prefix}{name}")));
        prefixes.extend(groups.iter().map(|name| format!("{prefix}{name}/")));
    }
    names.sort();
    Ok(names)
}

fn array(path: &Path, file_size: u64, name: String, description: Description) -> Result<Array> {
    let Description { shape, element, chunk_shape, stored_chunks, compressed } = description;
    let max_bytes = file_size.saturating_mul(if compressed { MAX_INFLATION } else { 1 });
    let chunk_shape = chunk_shape.filter(|_| !shape.contains(&0));
    let chunks = |chunk: &Vec<u64>| {
        shape
            .iter()
            .zip(chunk)
            .fold(1, |chunks, (extent, step)| extent.div_ceil(*step.max(&1)).saturating_mul(chunks))
    };
    if [&shape].into_iter().chain(&chunk_shape).any(|claim| byte_size(claim, element) > max_bytes)
        || chunk_shape.as_ref().map(chunks).zip(stored_chunks).is_some_and(|(needed, stored)| stored < needed)
    {
        return Err(Error::format(format!(
            "the file is cut short, or not all of {} {shape:?} was written; resize it to the rows that were",
            quoted(&name)
        )));
    }
    let path = path.to_owned();
    let rows = shape.first().copied().unwrap_or(1);
    let row_bytes = byte_size(shape.get(1..).unwrap_or_default(), element);
    let chunk_rows = chunk_shape.and_then(|shape| shape.first().copied()).unwrap_or(1).max(1);
    let open = move || -> Result<Box<dyn RowBytes>> {
        let dataset = guarded(FORMAT, || backend::File::open(&path)?.dataset(&name))?;
        Ok(Box::new(Windows {
            dataset,
            rows,
            row_bytes,
            chunk_rows,
            next_row: 0,
            window: Vec::new(),
            used: 0,
        }))
    };
    Ok(Array::new(shape, element, Box::new(open)))
}

/// Reads windows of rows that end where the dataset's chunks end, so that no chunk is inflated twice.
struct Windows {
    dataset: backend::Dataset,
    rows: u64,
    row_bytes: u64,
    chunk_rows: u64,
    next_row: u64,
    window: Vec<u8>,
    used: usize,
}

impl RowBytes for Windows {
    fn fill(&mut self, mut out: &mut [u8]) -> Result<()> {
        const MAX_WINDOW_BYTES: u64 = 128 << 20;
        while !out.is_empty() {
            if self.used == self.window.len() {
                let wanted = (out.len() as u64).div_ceil(self.row_bytes);
                let max_rows = wanted.max(MAX_WINDOW_BYTES / self.row_bytes);
                let count =
                    wanted.next_multiple_of(self.chunk_rows).min(max_rows).min(self.rows - self.next_row);
                self.window = guarded(FORMAT, || self.dataset.read_rows(self.next_row, count))?;
                if count == 0 || self.window.len() as u64 != count * self.row_bytes {
                    return Err(Error::changed());
                }
                self.next_row += count;
                self.used = 0;
            }
            let (head, tail) = out.split_at_mut(out.len().min(self.window.len() - self.used));
            head.copy_from_slice(&self.window[self.used..][..head.len()]);
            self.used += head.len();
            out = tail;
        }
        Ok(())
    }
}
