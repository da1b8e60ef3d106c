//! Every released Rust item, with its signature and its traits, in one module for each crate.
//!
//! Nothing here runs. If it stops compiling, so does some user's program: mend the crate, and leave
//! the listing. A release adds lines for its new items. The hidden `internal` modules are not listed.

#![forbid(unsafe_code)]
#![allow(dead_code, clippy::type_complexity, reason = "the listing is only compiled")]
#![allow(clippy::extra_unused_lifetimes, reason = "the bodies use them")]

use std::panic::{RefUnwindSafe, UnwindSafe};

/// The traits that a type loses silently, by a change to a private field.
trait AutoTraits: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {}

impl<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe> AutoTraits for T {}

macro_rules! implements {
    ($type:ty: $($traits:tt)+) => {{
        fn check<T: $($traits)+>() {}
        check::<$type>();
    }};
}

/// The variants of a plain enum, in the order that `as` shows. A final `..` allows more after them.
macro_rules! variants {
    ($enum:ident: $($variant:ident),+, ..) => {
        const _: () = {
            enum Released { $($variant),+ }
            $(assert!($enum::$variant as isize == Released::$variant as isize);)+
        };
    };
    ($enum:ident: $($variant:ident),+) => {
        variants!($enum: $($variant),+, ..);
        let _ = |value: $enum| match value { $($enum::$variant)|+ => () };
    };
}

/// The fields of a variant that may gain more.
macro_rules! fields {
    ($enum:ident::$variant:ident { $($field:ident: $type:ty),+ }) => {
        let _ = |value: $enum| {
            if let $enum::$variant { $($field),+, .. } = value {
                let _: ($($type,)+) = ($($field,)+);
            }
        };
    };
}

#[cfg(test)]
mod cli;
mod collector;
mod facade;
#[cfg(any(test, feature = "files"))]
mod files;
mod io;
mod ivf;
mod quant;
mod rerank;
mod simd;
