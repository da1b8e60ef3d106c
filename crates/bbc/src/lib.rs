#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

// Each module imports only from those after it; `tests/index/layout.rs` holds them to that.
#[doc(hidden)]
pub mod internal;

mod any_index;

mod index;

mod document_index;

mod documents;

mod change;

mod build;

mod file;

mod calibrate;

mod mine;

mod duplicates;

mod search;

mod data;

mod recall;

mod threads;

mod api;

#[cfg(feature = "files")]
pub use api::FileSource;
pub use api::{
    AddOptions, BuildOptions, DocumentSource, Documents, DuplicateOptions, Duplicates, Error, Exclusions,
    Method, Metric, MineBy, MineOptions, Mined, NeighborIds, Neighbors, OnConflict, OpenOptions, Progress,
    Quantizer, RangeOptions, Result, SearchOptions, Selection, Stats, Store, StoredDocuments, VectorSource,
    Vectors, WorkOptions, simd_backend,
};
pub use bbc_collector::{NanScore, Order, TopK, top_k};
pub use document_index::DocumentIndex;
pub use file::FORMAT_VERSION;
pub use index::Index;
