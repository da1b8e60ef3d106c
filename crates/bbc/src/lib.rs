//! Nearest-neighbour search for k from 5,000 to 100,000, among millions of vectors.
//!
//! ```
//! use bbc::{BuildOptions, Index, Metric, SearchOptions, Vectors};
//!
//! let values: Vec<f32> = (0..5_000 * 32).map(|n| (n as f32).sqrt().sin()).collect();
//! let index = Index::build(&Vectors::new(&values, 32)?, &BuildOptions::new().metric(Metric::Cosine))?;
//!
//! let found = index.search(&values[..32], &SearchOptions::top(1_000).recall(0.98))?;
//! assert_eq!((found.ids().len(), found.ids()[0]), (1_000, 0));
//! assert!(found.scores()[0] > 0.999);
//! # Ok::<(), bbc::Error>(())
//! ```
//!
//! # Promises
//!
//! - Every query returns exactly min(k, eligible rows) distinct ids. Equal scores are ordered by id.
//! - [`recall`](SearchOptions::recall) is the mean share of the true top k, for queries like the rows or like
//!   those given to [`Index::calibrate`].
//! - The same rows and seed give the same file, and a query's result does not depend on threads, on its batch,
//!   or on a save and an open.
//! - A failed call changes nothing, and no input or file causes a panic.

#![deny(unsafe_code)]

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("index files are used in place, which needs a little-endian, 64-bit target");

mod build;
mod calibration;
mod change;
mod choices;
mod encoding;
mod error;
mod file;
mod filter;
mod index;
#[doc(hidden)]
pub mod internal;
mod lists;
mod memory;
mod options;
mod progress;
mod results;
mod rows;
mod search;
mod slots;
mod space;
mod threads;
mod vectors;

pub use bbc_collector::{NanScore, Order, TopK, top_k};
pub use choices::{Method, Metric, Quantizer, Store};
pub use error::{Error, Result};
pub use file::FORMAT_VERSION;
pub use filter::Selection;
pub use index::{Index, simd_backend};
pub use options::{AddOptions, BuildOptions, OpenOptions, RangeOptions, SearchOptions, WorkOptions};
pub use progress::Progress;
pub use results::{NeighborIds, Neighbors, Stats};
pub use vectors::{VectorSource, Vectors};
