#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod evaluate;
mod generate;
mod plot;

/// What the command and the benchmarks share. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub mod evaluate {
        pub use crate::evaluate::{Quality, Subject, Trial, Truth, evaluate, measure};
    }

    pub mod generate {
        pub use crate::generate::Generator;
    }

    pub mod plot {
        pub use crate::plot::{Axis, Panel, svg};
    }
}
