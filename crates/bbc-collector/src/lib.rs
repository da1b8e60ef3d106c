//! The exact top k of many scores, for k in the thousands and beyond, where a heap is slow.
//!
//! ```
//! use bbc_collector::{Collector, Order, top_k};
//!
//! let scores = [0.4, 0.9, 0.1, 0.7];
//! let best = top_k(&scores, 2, Order::Largest)?;
//! assert_eq!(best.positions(), [1, 3]);
//!
//! // Or collect the smallest scores as an index produces them, list by list.
//! let mut collector = Collector::new(2);
//! collector.push(&[5.0, 1.0, 8.0], 0);
//! collector.push(&[2.0, 9.0], 100);
//! let mut ids: Vec<u32> = collector.finish().iter().map(|entry| entry.id()).collect();
//! ids.sort();
//! assert_eq!(ids, [1, 100]);
//! # Ok::<(), bbc_collector::NanScore>(())
//! ```
//!
//! [`Collector`] is the result buffer of Yin, Cong, Zeng, Zhu and Cui, "BBC: Improving Large-k Approximate
//! Nearest Neighbor Search with a Bucket-based Result Collector" (Algorithm 1).

#![forbid(unsafe_code)]

mod bucket_count;
mod codebook;
mod collector;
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
    pub use crate::codebook::{Buckets, Codebook};
    pub use crate::collector::{capacity_bytes, threshold_at_rank};
    pub use crate::ordered::{from_ordered, ordered};
    pub use crate::select::Selector;
    pub use crate::sort::Sorter;
}
