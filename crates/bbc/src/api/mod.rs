//! The types that callers hand in and get back.

mod choices;
mod clock;
mod documents;
mod error;
mod exclusions;
#[cfg(feature = "files")]
mod file_source;
mod options;
mod progress;
mod results;
mod selection;
mod vectors;

use bbc_simd::Simd;
pub use choices::{Method, Metric, MineBy, OnConflict, Quantizer, Store};
pub(crate) use clock::{Stage, StageTimes};
pub(crate) use documents::MAX_DOCUMENT_VECTORS;
pub use documents::{DocumentSource, Documents, StoredDocuments};
pub use error::{Error, Result};
pub use exclusions::Exclusions;
#[cfg(feature = "files")]
pub use file_source::FileSource;
pub(crate) use options::Scope;
pub use options::{
    AddOptions, BuildOptions, DuplicateOptions, MineOptions, OpenOptions, RangeOptions, SearchOptions,
    WorkOptions,
};
pub use progress::Progress;
pub use results::{Duplicates, Mined, NeighborIds, Neighbors, Stats};
pub(crate) use selection::Generation;
pub use selection::{SelectedIds, Selection};
pub(crate) use vectors::{MAX_MAGNITUDE, check_dim};
pub use vectors::{VectorSource, Vectors};

/// The name of the SIMD backend in use: `avx512`, `avx2`, `neon` or `scalar`.
///
/// # Errors
/// If the variable `BBC_SIMD` forces one that this CPU lacks. No index can be built or opened then.
pub fn simd_backend() -> Result<&'static str> {
    Simd::from_env().map(Simd::name).map_err(|error| Error::invalid(error.to_string()))
}
