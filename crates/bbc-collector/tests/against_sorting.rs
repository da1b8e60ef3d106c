//! The collector, the selection and the sort against a stable sort.

use bbc_collector::internal::capacity_bytes;
use bbc_collector::{Collector, Order, kth_smallest, top_k};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn check(scores: &[f32], k: usize, buckets: usize, list_len: usize) {
    let mut ranked: Vec<usize> = (0..scores.len()).collect();
    ranked.sort_by(|&a, &b| scores[a].partial_cmp(&scores[b]).unwrap());
    assert_eq!(
        kth_smallest(scores, k),
        k.checked_sub(1).and_then(|rank| ranked.get(rank)).map(|&at| scores[at])
    );
    ranked.truncate(k);
    assert_eq!(top_k(scores, k, Order::Smallest).unwrap().positions(), ranked);
    let negated: Vec<_> = scores.iter().map(|score| -score).collect();
    assert_eq!(top_k(&negated, k, Order::Largest).unwrap().positions(), ranked);

    let mut collector = Collector::new(3).with_buckets(buckets);
    collector.push(&[-1e9; 500], 0);
    collector.reset(k);
    // The last list comes first, so ties must be settled by id and not by arrival.
    for (number, list) in scores.chunks(list_len).enumerate().rev() {
        collector.push(list, (number * list_len) as u32);
        assert!(ranked.last().is_none_or(|&last| scores[last] <= collector.threshold()));
    }
    let mut ids: Vec<_> = collector.finish().iter().map(|entry| entry.id() as usize).collect();
    ids.sort_unstable();
    ranked.sort_unstable();
    assert_eq!(ids, ranked);
}

#[test]
fn awkward_distributions() {
    let mut rng = StdRng::seed_from_u64(0);
    let extremes = [f32::NEG_INFINITY, f32::MIN, -0.0, 0.0, 1e-44, f32::MAX, f32::INFINITY];
    let shapes: [&dyn Fn(f32, f32) -> f32; 9] = [
        // The scores that `top_k` samples are the only small ones.
        &|at, random| if at % 1021.0 == 0.0 { random } else { 1.0 + random },
        &|_, random| random,
        &|at, _| at,
        &|at, _| -at,
        &|_, _| 1.0,
        &|_, random| (random * 3.0).floor(),
        &|_, random| (random * 3.1).tan().powi(9),
        &|_, random| 1e6 + random,
        &|_, random| extremes[(random * 7.0) as usize],
    ];
    for shape in shapes {
        let scores: Vec<_> = (0..30_000).map(|at| shape(at as f32, rng.random())).collect();
        for k in [0, 1, 100, 5000, 29_999, 30_000, usize::MAX] {
            check(&scores, k, 64, 700);
        }
    }
}

#[test]
fn memory_follows_k_on_falling_input() {
    let mut collector = Collector::new(10_000).with_buckets(255);
    collector.push(&(0..1_000_000).map(|at| -at as f32).collect::<Vec<_>>(), 0);
    assert!(capacity_bytes(&collector) < 120 * 10_000, "{} bytes", capacity_bytes(&collector));
}

#[test]
fn nan_is_refused_by_position_or_never_collected() {
    let scores = [3.0, 1.0, f32::NAN, 2.0, f32::NAN];
    assert_eq!(top_k(&scores, 0, Order::Smallest).unwrap_err().position(), 2);
    let mut collector = Collector::new(5);
    collector.push(&scores, 0);
    assert_eq!(collector.finish().len(), 3);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(0), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_scores(
        scores in prop::collection::vec(prop_oneof![-9.0..9.0_f32, Just(1.0), any::<f32>()], 0..1500),
        k in 0..600_usize,
        buckets in 0..300_usize,
        list_len in 1..400_usize,
    ) {
        check(&scores, k, buckets, list_len);
    }
}
