#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod candidates;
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
    pub use crate::candidates::paper_candidates;
    pub use crate::early::capacity_bytes as early_bytes;
    pub use crate::greedy::capacity_bytes as greedy_bytes;
    pub use crate::heap::{BoundedHeap, CandidateHeap};
}
