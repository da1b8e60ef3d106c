#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod codec;
mod encode;
mod estimate;
mod forecast;
mod matrix;
mod opq;
mod quantizer;
mod rotation;
mod sketch;

pub use quantizer::{Codes, Estimate, Quantizer};

/// The pieces from which `bbc` makes its lists. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::codec::{BOUND_MARGIN, Codec, CodecParts};
    pub use crate::encode::{Centre, Encoder, decode_bytes, dot_weight, encode_bytes};
    pub use crate::estimate::{ListQuery, Refiner};
    pub use crate::forecast::{SketchReader, Sketches};
    pub use crate::opq::{train_pq, training_rows};
    pub use crate::rotation::{Rotation, padded_dim};
    pub use crate::sketch::{Moments, sketch};
}
