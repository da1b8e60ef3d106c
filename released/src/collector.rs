//! `bbc-collector`.

use std::fmt::{Debug, Display};

use bbc_collector::{Collector, Entry, NanScore, Order, TopK, bucket_count, kth_smallest, top_k};

use crate::AutoTraits;

fn collector() {
    implements!(Collector: Clone + Debug + Default + AutoTraits);
    let _: fn(usize) -> Collector = Collector::new;
    let _: fn(Collector, usize) -> Collector = Collector::with_buckets;
    let _: fn(&mut Collector, usize) = Collector::reset;
    let _: fn(&mut Collector, &[f32], u32) = Collector::push;
    let _: fn(&Collector) -> f32 = Collector::threshold;
    let _: fn(&mut Collector) -> &[Entry] = Collector::finish;
}

fn entry() {
    implements!(Entry: Clone + Copy + Debug + Default + PartialEq + AutoTraits);
    let _: fn(&Entry) -> f32 = Entry::score;
    let _: fn(&Entry) -> u32 = Entry::id;
}

fn nan_score() {
    implements!(NanScore: Clone + Copy + Debug + Display + Eq + PartialEq + std::error::Error + AutoTraits);
    let _: fn(&NanScore) -> usize = NanScore::position;
}

fn order() {
    implements!(Order: Clone + Copy + Debug + Eq + PartialEq + AutoTraits);
    variants!(Order: Smallest, Largest);
}

fn top_k_result() {
    implements!(TopK: Clone + Debug + PartialEq + AutoTraits);
    let _: fn(&TopK) -> &[f32] = TopK::scores;
    let _: fn(&TopK) -> &[usize] = TopK::positions;
    let _: fn(TopK) -> (Vec<f32>, Vec<usize>) = TopK::into_parts;
}

fn free_items() {
    let _: fn(usize) -> usize = bucket_count;
    let _: fn(&[f32], usize) -> Option<f32> = kth_smallest;
    let _: fn(&[f32], usize, Order) -> Result<TopK, NanScore> = top_k;
}
