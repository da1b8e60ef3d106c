//! Spark ML vectors: a struct of `type`, `size`, `indices` and `values`, in which each row is dense or sparse.

use parquet::schema::types::SchemaDescriptor;

use super::column::{LeafReader, ParquetFile};
use crate::{Error, Result};

/// The leaves of one vector column.
#[derive(Clone, Copy)]
pub(super) struct SparkLeaves {
    size: usize,
    indices: usize,
    values: usize,
}

impl SparkLeaves {
    /// The vector whose four leaves start at `first`, if they are one.
    pub(super) fn starting_at(schema: &SchemaDescriptor, first: usize) -> Option<Self> {
        let leaves = schema.columns().get(first..first + 4)?;
        let is_vector = leaves.iter().zip(["type", "size", "indices", "values"]).all(|(leaf, field)| {
            matches!(leaf.path().parts(), [root, name, ..] if *root == leaves[0].path().parts()[0] && name == field)
        });
        is_vector.then_some(Self { size: first + 1, indices: first + 2, values: first + 3 })
    }
}

pub(super) struct SparkReader {
    size: LeafReader,
    indices: LeafReader,
    values: LeafReader,
}

impl SparkReader {
    pub(super) fn new(file: &ParquetFile, leaves: SparkLeaves) -> Result<Self> {
        Ok(Self {
            size: LeafReader::new(file, leaves.size)?,
            indices: LeafReader::new(file, leaves.indices)?,
            values: LeafReader::new(file, leaves.values)?,
        })
    }

    fn read(&mut self, rows: usize) -> Result<()> {
        [&mut self.size, &mut self.indices, &mut self.values].into_iter().try_for_each(|leaf| leaf.read(rows))
    }

    /// Reads one row for its dimension.
    pub(super) fn first_dim(&mut self) -> Result<u64> {
        self.read(1)?;
        let stored = self.values.lengths()[0].ok_or_else(|| self.values.null("is null", 0))?;
        Ok(self.size.integers()?.first().map_or(stored as u64, |&size| size as u64))
    }

    pub(super) fn read_values(&mut self, dim: usize, out: &mut [f32]) -> Result<()> {
        self.read(out.len() / dim)?;
        let mut sizes = self.size.integers()?.into_iter();
        let mut indices = self.indices.integers()?.into_iter();
        let (mut start, mut stored) = (0, Vec::new());
        for (row, vector) in out.chunks_exact_mut(dim).enumerate() {
            let at_row = |error: Error| error.at_row(row as u64);
            let length = self.values.lengths()[row].ok_or_else(|| self.values.null("is null", row))?;
            stored.resize(length, 0.0);
            self.values.values_at(start, &mut stored).map_err(|error| error.after_rows(row as u64))?;
            start += length;
            // Only a sparse row has a size.
            let size = self.size.lengths()[row].and_then(|_| sizes.next());
            let found = size.map_or(length, |size| size as usize);
            if found != dim {
                return Err(at_row(Error::wrong_length(found, dim)));
            }
            let misfit = || at_row(Error::format("the indices of a sparse vector do not fit it"));
            if self.indices.lengths()[row].unwrap_or(0) != size.map_or(0, |_| length) {
                return Err(misfit());
            }
            if size.is_none() {
                vector.copy_from_slice(&stored);
                continue;
            }
            vector.fill(0.0);
            for (&value, index) in stored.iter().zip(indices.by_ref()) {
                *vector.get_mut(index as usize).ok_or_else(misfit)? = value;
            }
        }
        Ok(())
    }
}
