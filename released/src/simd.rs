//! `bbc-simd`.

use std::fmt::{Debug, Display};

use bbc_simd::{Simd, UnavailableBackend};

use crate::AutoTraits;

fn simd() {
    implements!(Simd: Clone + Copy + Debug + Default + AutoTraits);
    let _: fn() -> Box<dyn Iterator<Item = Simd> + Send + Sync> = || Box::new(Simd::available());
    let _: fn(&str) -> Result<Simd, UnavailableBackend> = Simd::named;
    let _: fn() -> Result<Simd, UnavailableBackend> = Simd::from_env;
    let _: fn(Simd) -> &'static str = Simd::name;
    let _: fn(Simd, &[f32], &[f32]) -> f32 = Simd::dot;
    let _: fn(Simd, &[f32], &[f32]) -> f32 = Simd::squared_distance;
}

fn unavailable_backend() {
    implements!(UnavailableBackend: Clone + Debug + Display + std::error::Error + AutoTraits);
}
