//! Re-ranking for large k: from cheap estimates to the top k, with few exact distances.
//!
//! ```
//! use bbc_rerank::{Estimates, Greedy, Reranker};
//!
//! let true_distances = [1.0, 2.2, 1.9, 7.0];
//! let mut exact = |rows: &[u32], out: &mut Vec<f32>| {
//!     out.extend(rows.iter().map(|&row| true_distances[row as usize]));
//! };
//! let list = Estimates::new(&[0, 1, 2, 3], &[1.1, 2.0, 2.1, 6.8]).with_bounds(&[0.1; 4], 3.0);
//!
//! let mut greedy = Greedy::default();
//! greedy.start(2);
//! greedy.push(list, &mut exact);
//! let mut top = greedy.finish(&mut exact).top_rows();
//! top.sort();
//! assert_eq!(top, [0, 2]);
//! ```
//!
//! The algorithms are those of Yin, Cong, Zeng, Zhu and Cui, "BBC: Improving Large-k Approximate Nearest
//! Neighbor Search with a Bucket-based Result Collector". Lower distances are better, and none may be NaN.

#![forbid(unsafe_code)]

mod early;
mod greedy;
mod heap;
mod minimal;
mod reranker;

pub use early::Early;
pub use greedy::Greedy;
pub use minimal::Minimal;
pub use reranker::{Distances, Estimates, Reranker, Shortlist};

/// The heap baselines, and what `bbc` needs to measure the methods. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::early::capacity_bytes as early_bytes;
    pub use crate::greedy::capacity_bytes as greedy_bytes;
    pub use crate::heap::{BoundedHeap, CandidateHeap};
}
