#![doc = include_str!("../README.md")]
#[macro_use]
mod backend;
mod bytes;
mod distance;
mod fastscan;
mod filter;
mod gather;
mod hadamard;
mod maxsim;
mod nibbles;
mod panel;
mod product;
mod sieve;

pub use backend::{Simd, UnavailableBackend};

/// Kernels whose data layouts belong to the other `bbc` crates. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::bytes::{
        CELLS, cell, cells, largest_magnitude, quantize, reciprocal, round_to_byte, vectorize,
    };
    pub use crate::distance::{Element, Measure, RESIDUAL_TRAILER, costs, few_costs, widen, write_costs};
    pub use crate::fastscan::{
        BLOCK_ROWS, BlockLayout, CODEWORDS, Codewords, Estimator, Lookahead, Lut, SUB_DIM, Scan, Seeker,
        nearest_codewords, scan, sum_squares,
    };
    pub use crate::filter::{Candidates, Labels, finite, keep_at_most, keep_between};
    pub use crate::gather::{Gather, Piece, Rows, prefetch, prefetch_value};
    pub use crate::hadamard::{Direction, HADAMARD_WIDTH, hadamard_round};
    pub use crate::maxsim::{Contender, GROUP_WIDTH, Matcher, PerVector, Reach, Rounding, max_sim};
    pub use crate::nibbles::{ByteQuery, NIBBLE_CHUNK, nibble_dots};
    pub use crate::panel::{ByteRows, PANEL_WIDTH, Panel};
    pub use crate::product::{THIN_WIDTH, product, transposed_product};
    pub use crate::sieve::Sieve;
}
