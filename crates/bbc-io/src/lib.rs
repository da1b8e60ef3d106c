#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

// Bytes, and the values in them.
mod conversions;
mod element;
mod error;
mod field;
mod guard;
mod input;
mod names;
mod options;

// Columns, from each format.
mod array;
mod arrow;
mod format;
mod table;
mod text;

// The choice of files and of columns.
mod choose;
mod ids;
mod listing;

// Rows, in and out.
mod corpus;
mod source;
mod streams;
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
    pub use crate::corpus::{Batch, Corpus, VectorColumn};
    pub use crate::ids::{IdList, IdOptions, Ids};
    pub use crate::names::is_never_coordinate;
    pub use crate::streams::{ids_of_stream, vectors_of_stream};
    pub use crate::write::{Destination, TableWriter};
}
