//! `bbc-rerank`.

use std::fmt::Debug;

use bbc_rerank::{Distances, Early, Estimates, Greedy, Minimal, Reranker, Shortlist};

use crate::AutoTraits;

fn early() {
    implements!(Early: Clone + Debug + Default + Reranker + AutoTraits);
    let _: fn(Early, usize) -> Early = Early::with_buckets;
    let _: fn(&mut Early, usize, usize, usize) = Early::start;
}

fn greedy() {
    implements!(Greedy: Clone + Debug + Default + Reranker + AutoTraits);
    let _: fn(Greedy, usize) -> Greedy = Greedy::with_buckets;
    let _: fn(&mut Greedy, usize) = Greedy::start;
}

fn minimal() {
    implements!(Minimal: Clone + Debug + Default + Reranker + AutoTraits);
    let _: fn(&mut Minimal, usize) = Minimal::start;
}

fn distances<S: Distances, F: FnMut(&[u32], &mut Vec<f32>)>() {
    implements!(F: Distances);
    let _: fn(&mut S, &[u32], &mut Vec<f32>) = S::append;
}

/// Users implement the trait, so it may gain no required item.
struct OwnDistances(std::rc::Rc<()>);

impl Distances for OwnDistances {
    fn append(&mut self, _: &[u32], _: &mut Vec<f32>) {}
}

fn estimates<'a>() {
    implements!(Estimates<'a>: Clone + Copy + Debug + AutoTraits);
    let _: fn(&'a [u32], &'a [f32]) -> Estimates<'a> = Estimates::new;
    let _: fn(Estimates<'a>, &'a [f32], f32) -> Estimates<'a> = Estimates::with_bounds;
    let _: fn(Estimates<'a>, usize) -> Estimates<'a> = Estimates::out_of;
}

fn reranker<S: Reranker>() {
    let _: fn(&mut S) -> &mut dyn Reranker = |reranker| reranker;
    let _: fn(&S) -> f32 = S::limit;
    let _: fn(&mut S, Estimates<'_>, &mut dyn Distances) = S::push;
    let _: for<'s> fn(&'s mut S, &mut dyn Distances) -> &'s Shortlist = S::finish;
}

fn shortlist() {
    implements!(Shortlist: Clone + Debug + Default + AutoTraits);
    let _: fn(&Shortlist) -> &[u32] = Shortlist::certain;
    let _: fn(&Shortlist) -> &[u32] = Shortlist::scored;
    let _: fn(&Shortlist) -> &[f32] = Shortlist::distances;
    let _: fn(&Shortlist) -> Vec<u32> = Shortlist::top_rows;
}
