//! Codes of one bit a dimension that estimate distances, with an error bound: RaBitQ and optimised PQ.
//!
//! ```
//! use bbc_quant::Quantizer;
//!
//! let rows: Vec<f32> = (0..3 * 256).map(|n| (n as f32).sin()).collect();
//! let quantizer = Quantizer::rabitq(256, 0);
//! let codes = quantizer.encode(&rows, &[0.0; 256]);
//!
//! let query = [0.5; 256];
//! let estimate = quantizer.estimate(&codes, &query)[0];
//! let truth: f32 = rows.iter().zip(query).map(|(x, q)| (x - q).powi(2)).sum();
//! assert!((estimate.distance() - truth).abs() < 4.0 * estimate.deviation());
//! ```
//!
//! Both quantizers rotate a row's residual r from its centroid, and replace each four values by one of 16
//! codewords: RaBitQ's (Gao and Long) are the sign patterns, and OPQ's (Ge, He, Ke and Sun) are trained. With b
//! the codewords and s = ‖r‖² / ⟨b, r⟩, the product of r with any u is estimated as s⟨b, u⟩.

#![forbid(unsafe_code)]

mod codec;
mod encode;
mod estimate;
mod matrix;
mod opq;
mod quantizer;
mod rotation;
mod sketch;

pub use quantizer::{Codes, Estimate, Quantizer};

/// The pieces from which `bbc` makes its lists. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::codec::{BOUND_REACH, Codec, CodecParts};
    pub use crate::encode::{Centre, Encoder, decode_bytes, dot_weight, encode_bytes};
    pub use crate::estimate::{ListQuery, Refiner};
    pub use crate::opq::{train_pq, training_rows};
    pub use crate::rotation::{Rotation, padded_dim};
    pub use crate::sketch::{Spread, sketch};
}
