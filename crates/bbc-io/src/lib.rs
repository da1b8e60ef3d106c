#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod array;
mod columns;
mod element;
mod error;
mod format;
mod guard;
mod listing;
mod options;
mod parquet;
mod source;
mod text;
mod vector_files;
mod write;

pub use error::{Error, ErrorKind, Result};
pub use format::read_ids;
pub use options::{ReadOptions, Role};
pub use source::MetricHint;
pub use vector_files::{Chunk, Chunks, LoadedVectors, VectorFiles};
#[cfg(feature = "hdf5")]
pub use write::AnnBenchmark;
pub use write::{ResultColumns, ResultWriter};
