//! Data sets in the layout of ann-benchmarks.

use std::io;
use std::path::Path;

use bbc_storage::internal::Replacement;
use hdf5::H5Type;
use hdf5::types::VarLenUnicode;

use crate::{Error, MetricHint, Result};

/// Base vectors, queries and their true neighbours, to be saved as an ann-benchmarks HDF5 file.
#[derive(Clone, Copy, Debug)]
pub struct AnnBenchmark<'a> {
    dim: usize,
    metric: MetricHint,
    train: &'a [f32],
    test: &'a [f32],
    truth: Option<(&'a [i64], &'a [f32])>,
}

impl<'a> AnnBenchmark<'a> {
    /// A set whose base vectors (`train`) and queries (`test`) are rows of `dim` values.
    pub fn new(dim: usize, metric: MetricHint, train: &'a [f32], test: &'a [f32]) -> Self {
        Self { dim, metric, train, test, truth: None }
    }

    /// Adds a row for each query: the numbers of its nearest base rows, nearest first, and their distances.
    /// ann-benchmarks expects L2 unsquared, and 1 − cosine.
    #[must_use]
    pub fn ground_truth(mut self, neighbors: &'a [i64], distances: &'a [f32]) -> Self {
        self.truth = Some((neighbors, distances));
        self
    }

    /// Writes the file, which appears under its name only when it is whole.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let write = || {
            self.check_shapes()?;
            let file = Replacement::new(path)?;
            self.write_to(file.path()).map_err(|error| io::Error::other(error.to_string()))?;
            file.commit(|| Ok(())).map(drop)
        };
        write().map_err(|error: Error| error.in_file(path))
    }

    fn check_shapes(&self) -> Result<()> {
        if self.dim == 0 || [self.train, self.test].iter().any(|rows| !rows.len().is_multiple_of(self.dim)) {
            return Err(Error::usage(format!("the vectors are not whole rows of {} values", self.dim)));
        }
        let (neighbors, distances) = self.truth.unwrap_or_default();
        if neighbors.len() != distances.len() || !neighbors.len().is_multiple_of(self.test.len() / self.dim) {
            return Err(Error::usage("the ground truth does not have one equal row for each query"));
        }
        Ok(())
    }

    fn write_to(&self, path: &Path) -> hdf5::Result<()> {
        let file = hdf5::File::create(path)?;
        let distance = match self.metric {
            MetricHint::L2 => "euclidean",
            MetricHint::InnerProduct => "dot",
            MetricHint::Cosine => "angular",
        };
        for (name, text) in [("distance", distance), ("type", "dense"), ("point_type", "float")] {
            let text: VarLenUnicode = text.parse().map_err(|error| format!("{error}"))?;
            file.new_attr::<VarLenUnicode>().create(name)?.write_scalar(&text)?;
        }
        file.new_attr::<u64>().create("dimension")?.write_scalar(&(self.dim as u64))?;
        let queries = self.test.len() / self.dim;
        write_matrix(&file, "train", self.train, [self.train.len() / self.dim, self.dim])?;
        write_matrix(&file, "test", self.test, [queries, self.dim])?;
        if let Some((neighbors, distances)) = self.truth {
            let shape = [queries, neighbors.len() / queries.max(1)];
            write_matrix(&file, "neighbors", neighbors, shape)?;
            write_matrix(&file, "distances", distances, shape)?;
        }
        file.close()
    }
}

fn write_matrix<T: H5Type>(
    file: &hdf5::File,
    name: &str,
    values: &[T],
    shape: [usize; 2],
) -> hdf5::Result<()> {
    file.new_dataset::<T>().shape(shape).create(name)?.write_raw(values)
}
