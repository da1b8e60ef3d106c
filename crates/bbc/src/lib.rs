#![doc = include_str!("../README.md")]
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
#[cfg(feature = "files")]
mod file_source;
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
#[cfg(feature = "files")]
pub use file_source::FileSource;
pub use filter::Selection;
pub use index::{Index, simd_backend};
pub use options::{AddOptions, BuildOptions, OpenOptions, RangeOptions, SearchOptions, WorkOptions};
pub use progress::Progress;
pub use results::{NeighborIds, Neighbors, Stats};
pub use vectors::{VectorSource, Vectors};
