//! What every format provides: a description of one file, and a way to read it from the start.

use crate::{Error, Result};

/// The most values in a vector. It bounds what a file can make a reader allocate for one row.
pub(crate) const MAX_DIM: usize = 65_536;

/// The metric that a file says its vectors are meant for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MetricHint {
    /// Euclidean distance.
    L2,
    /// Inner product.
    InnerProduct,
    /// Cosine similarity.
    Cosine,
}

/// Reads one file's rows in order.
pub(crate) trait RowReader: Send {
    /// Fills `values` with the next whole rows, and `ids` with theirs if an id column was asked for.
    /// The row of an error is counted from the first row of this call.
    fn fill(&mut self, values: &mut [f32], ids: &mut [i64]) -> Result<()>;
}

pub(crate) type Opener<T> = Box<dyn Fn() -> Result<Box<T>> + Send + Sync>;

/// One checked file. It holds no handle, since a set may have thousands of files.
pub(crate) struct Source {
    pub(crate) rows: u64,
    /// Unknown only in a file without rows.
    pub(crate) dim: Option<usize>,
    pub(crate) metric: Option<MetricHint>,
    pub(crate) notes: Vec<String>,
    /// The names of the columns, in a table with one for each coordinate.
    pub(crate) coordinates: Option<Vec<String>>,
    pub(crate) open: Opener<dyn RowReader>,
}

impl Source {
    pub(crate) fn new(rows: u64, dim: u64, open: Opener<dyn RowReader>) -> Result<Self> {
        let dim = if rows == 0 && dim == 0 { None } else { Some(checked_dim(dim)?) };
        Ok(Self { rows, dim, open, ..Self::empty() })
    }

    pub(crate) fn empty() -> Self {
        let open = Box::new(|| Err(Error::changed()));
        Self { rows: 0, dim: None, metric: None, notes: Vec::new(), coordinates: None, open }
    }
}

pub(crate) fn checked_dim(dim: u64) -> Result<usize> {
    if (1..=MAX_DIM as u64).contains(&dim) {
        Ok(dim as usize)
    } else {
        Err(Error::format(format!("vectors have {dim} dimensions; 1 to {MAX_DIM} are supported")))
    }
}
