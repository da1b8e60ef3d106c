#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod candidates;
mod cascade;
mod early;
mod greedy;
mod heap;
mod minimal;
mod reranker;

pub use early::Early;
pub use greedy::Greedy;
pub use minimal::Minimal;
pub use reranker::{Distances, Estimates, Reranker, Shortlist};

/// The default cascade, the heap baselines, and what `bbc` needs to measure the methods. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::candidates::paper_candidates;
    pub use crate::cascade::margins::{Edges, STRIP, accept_margin, reject_margin, steepness};
    pub use crate::cascade::outcome::{Outcome, Output, Scored, Target};
    pub use crate::cascade::{Cascade, LastSplit, RefinedErrors, Witness};
    pub use crate::early::capacity_bytes as early_bytes;
    pub use crate::greedy::capacity_bytes as greedy_bytes;
    pub use crate::heap::{BoundedHeap, CandidateHeap};
}
