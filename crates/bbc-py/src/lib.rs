//! `bbc._native`: the private module under the Python package in `python/bbc`.
//!
//! The package converts and checks Python's values. This module takes only aligned, contiguous
//! arrays of the right type, calls the engine without the GIL, and hands its results to NumPy.

#![deny(unsafe_code)]

mod arrays;
mod build;
mod call;
mod curation;
mod documents;
mod errors;
mod files;
mod fork;
mod ids;
mod index;
mod request;
mod shards;
mod shared;
mod streams;
mod top_k;

#[pyo3::pymodule(name = "_native")]
mod native {
    #[pymodule_export]
    use crate::build::BuildSettings;
    #[pymodule_export]
    use crate::curation::{duplicates, mine, search_seeds};
    #[pymodule_export]
    use crate::documents::{DocumentInput, get_documents, rerank_documents, search_documents};
    #[pymodule_export]
    use crate::errors::{ConflictError, FormatError};
    #[pymodule_export]
    use crate::files::{VectorFiles, is_never_coordinate};
    #[pymodule_export]
    use crate::fork::{after_fork, before_fork};
    #[pymodule_export]
    use crate::ids::{Selection, selection};
    #[pymodule_export]
    use crate::index::Index;
    #[pymodule_export]
    use crate::request::{Request, Scope};
    #[pymodule_export]
    use crate::shards::{merge, mine_shards};
    #[pymodule_export]
    use crate::streams::ids_of_table;
    #[pymodule_export]
    use crate::top_k::top_k;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pyo3::pyfunction]
    fn run_command(py: pyo3::Python<'_>, args: Vec<std::ffi::OsString>) -> u8 {
        py.detach(|| bbc_cli::run(args))
    }

    /// The instructions that searches use on this CPU: `avx512`, `avx2`, `neon` or `scalar`.
    #[pyo3::pyfunction]
    fn simd_backend() -> crate::errors::Result<&'static str> {
        Ok(bbc::simd_backend()?)
    }
}
