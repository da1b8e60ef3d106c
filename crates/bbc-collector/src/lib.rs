#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod bucket_count;
mod codebook;
mod collector;
mod kept;
mod ordered;
mod select;
mod sort;
mod top_k;

pub use bucket_count::bucket_count;
pub use collector::{Collector, Entry};
pub use select::kth_smallest;
pub use top_k::{NanScore, Order, TopK, top_k};

/// Parts that the other `bbc` crates build on. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::codebook::Codebook;
    pub use crate::collector::{buckets_in_use, capacity_bytes, threshold_at_rank};
    pub use crate::kept::Kept;
    pub use crate::ordered::{from_ordered, ordered};
    pub use crate::select::Selector;
    pub use crate::sort::{Sorter, counts_to_starts};
    pub use crate::top_k::top_k_by_id;
}
