//! HDF5, and the ann-benchmarks layout within it.

#[cfg(feature = "hdf5")]
mod c_library;
#[cfg(not(feature = "hdf5"))]
mod pure;

use std::path::Path;

#[cfg(feature = "hdf5")]
use self::c_library as backend;
#[cfg(not(feature = "hdf5"))]
use self::pure as backend;
use super::{Array, Contents, MAX_INFLATION, Member, RowBytes, byte_size, size_mismatch};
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
    compressed: bool,
}

enum Kind {
    Numbers(Description),
    Text,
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
        let mut members = Vec::new();
        for name in dataset_names(&file)? {
            members.push(match file.dataset(&name).and_then(|dataset| dataset.kind()) {
                Ok(Kind::Numbers(numbers)) => {
                    Member::new(name.clone(), array(path, file_size, name, numbers))
                }
                Ok(Kind::Text) => Member::text(name),
                Ok(Kind::Other) => {
                    let error = Error::usage(format!("{} does not hold plain numbers", quoted(&name)));
                    Member::new(name, Err(error))
                }
                Err(error) => Member::new(name, Err(error)),
            });
        }
        Ok(Contents::Named { members, metric: file.attribute("distance") })
    })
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
    let Description { shape, element, chunk_shape, compressed } = description;
    let max_bytes = file_size.saturating_mul(if compressed { MAX_INFLATION } else { 1 });
    let chunk_shape = chunk_shape.filter(|_| !shape.contains(&0));
    if let Some(claim) =
        [&shape].into_iter().chain(&chunk_shape).find(|claim| byte_size(claim, element) > max_bytes)
    {
        return Err(size_mismatch(claim, element, file_size));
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
    Ok(Array { shape, element, open: Box::new(open) })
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
                let wanted = out.len() as u64 / self.row_bytes;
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
