//! `bbc-ivf`.

use std::fmt::Debug;

use bbc_ivf::{Assigner, KMeans, Router, default_list_count};

use crate::AutoTraits;

fn assigner() {
    implements!(Assigner: Clone + Debug + AutoTraits);
    let _: fn(&[f32], usize) -> Assigner = Assigner::new;
    let _: fn(&Assigner, &[f32]) -> Vec<u32> = Assigner::assign;
}

fn kmeans() {
    implements!(KMeans: Clone + Debug + AutoTraits);
    let _: fn(usize) -> KMeans = KMeans::new;
    let _: fn(KMeans, u64) -> KMeans = KMeans::seed;
    let _: fn(&KMeans, &[f32], usize) -> Vec<f32> = KMeans::fit;
}

fn router() {
    implements!(Router: Clone + Debug + AutoTraits);
    let _: fn(&[f32], usize) -> Router = Router::new;
    let _: fn(&Router, &[f32], usize) -> Vec<u32> = Router::nearest;
}

fn free_items() {
    let _: fn(usize) -> usize = default_list_count;
}
