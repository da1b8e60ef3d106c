//! `bbc-quant`.

use std::fmt::Debug;

use bbc_quant::{Codes, Estimate, Quantizer};

use crate::AutoTraits;

fn codes() {
    implements!(Codes: Clone + Debug + AutoTraits);
}

fn estimate() {
    implements!(Estimate: Clone + Copy + Debug + AutoTraits);
    let _: fn(&Estimate) -> f32 = Estimate::distance;
    let _: fn(&Estimate) -> f32 = Estimate::deviation;
    let _: fn(&Estimate) -> (f32, f32) = Estimate::bounds;
}

fn quantizer() {
    implements!(Quantizer: Clone + Debug + AutoTraits);
    let _: fn(usize, u64) -> Quantizer = Quantizer::rabitq;
    let _: fn(&[f32], usize, u64) -> Quantizer = Quantizer::train_pq;
    let _: fn(&Quantizer, &[f32], &[f32]) -> Codes = Quantizer::encode;
    let _: fn(&Quantizer, &Codes, &[f32]) -> Vec<Estimate> = Quantizer::estimate;
}
