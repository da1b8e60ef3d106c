#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod array;
mod arrow;
mod choose;
mod element;
mod error;
mod format;
mod guard;
mod ids;
mod input;
mod listing;
mod names;
mod options;
mod source;
mod table;
mod text;
mod vector_files;
mod write;

pub use error::{Error, ErrorKind, Result};
pub use ids::{read_ids, read_text_ids};
pub use options::{ReadOptions, Role};
pub use table::MetricHint;
pub use vector_files::{Chunk, Chunks, LoadedVectors, VectorFiles};
#[cfg(feature = "hdf5")]
pub use write::AnnBenchmark;
pub use write::{ResultColumns, ResultWriter};

/// What the command and the Python package build on. Outside the compatibility promise.
#[doc(hidden)]
#[allow(missing_docs, reason = "nothing here is public")]
pub mod internal {
    pub use crate::arrow::corpus::{Batch, Corpus, VectorColumn};
    pub use crate::ids::{IdList, IdOptions, Ids};
    pub use crate::names::is_never_coordinate;
    pub use crate::vector_files::in_memory;
    pub use crate::write::{Destination, TableWriter};
}
