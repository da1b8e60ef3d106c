//! Duplicates, and mining with negatives or without repeats, against brute force.

use std::collections::{BTreeMap, HashSet};

use approx::assert_abs_diff_eq;
use bbc::{
    AddOptions, BuildOptions, DuplicateOptions, Error, Index, Metric, MineBy, MineOptions, Progress, Store,
    Vectors, WorkOptions,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::common::{Model, build, embeddings};

const DIM: usize = 16;

/// A third of the rows are copies of earlier ones, from exact to far off.
fn crawl(rows: usize) -> Vec<f32> {
    let (mut values, mut rng) = (embeddings(rows, DIM, 1), StdRng::seed_from_u64(2));
    for row in (1..rows).step_by(3) {
        let (other, noise) = (rng.random_range(0..row), [0.0, 0.05, 0.15, 0.3][row % 4]);
        (0..DIM).for_each(|at| {
            values[row * DIM + at] = values[other * DIM + at] + noise * rng.random_range(-1.0..1.0)
        });
    }
    values
}

/// The rows as the index holds them.
fn model_of(index: &Index, ids: &[i64]) -> Model {
    let rows = ids.iter().copied().zip(index.get(ids).unwrap().chunks(DIM).map(<[f32]>::to_vec)).collect();
    Model { metric: if index.metric() == Metric::L2 { Metric::L2 } else { Metric::InnerProduct }, rows }
}

/// The rows of `order` that the plain rule drops, if duplicates cost at most `radius`.
fn dropped_in_turn(model: &Model, order: &[i64], radius: f64) -> Vec<i64> {
    let mut kept: Vec<i64> = Vec::new();
    let is_dropped = |id: &i64| {
        let is_dropped = kept.iter().any(|&other| model.cost(&model.rows[id], other) <= radius);
        kept.extend((!is_dropped).then_some(id));
        is_dropped
    };
    order.iter().copied().filter(is_dropped).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn exact_duplicates_follow_the_plain_rule(
        rows in 2..1_800_usize,
        (metric, bound) in prop::sample::select(&[(Metric::L2, 0.2), (Metric::L2, 4.0), (Metric::InnerProduct, 12.0), (Metric::Cosine, 0.9)][..]),
        store in prop::sample::select(&[Store::F32, Store::F16, Store::None][..]),
        first in prop::collection::vec(-5..1_800_i64, 0..300),
    ) {
        let values = crawl(rows);
        let (built, added) = values.split_at(rows / 4 * 3 * DIM);
        let mut index = build(built, DIM, &BuildOptions::new().metric(metric).store(store));
        index.add(Vectors::new(added, DIM).unwrap(), &AddOptions::new()).unwrap();
        index.remove(&[1], &WorkOptions::new()).unwrap();
        let (mut seen, denied) = (HashSet::from([1, 7]), index.select(&[7]));
        let order = first.iter().copied().chain(0..rows as i64).filter(|&id| (0..rows as i64).contains(&id) && seen.insert(id));
        let order = Vec::from_iter(order);
        let found = index.duplicates(&DuplicateOptions::within(bound).order(&first).deny(&denied).recall(1.0)).unwrap();

        let (model, sign) = (model_of(&index, &order), if metric == Metric::L2 { 1.0 } else { -1.0 });
        prop_assert_eq!(found.ids(), dropped_in_turn(&model, &order, sign * f64::from(bound)));
        for ((id, original), &score) in found.ids().iter().zip(found.originals()).zip(found.scores()) {
            prop_assert!(!found.ids().contains(original));
            assert_abs_diff_eq!(sign * f64::from(score), model.cost(&model.rows[id], *original), epsilon = 1e-4);
        }
    }
}

#[test]
fn duplicates_reach_their_recall_on_any_threads() {
    let values = crawl(20_000);
    for (metric, bound) in [(Metric::L2, 0.3), (Metric::Cosine, 0.93), (Metric::InnerProduct, 14.0)] {
        let index = build(&values, DIM, &BuildOptions::new().metric(metric));
        let find = |recall, threads| {
            index.duplicates(&DuplicateOptions::within(bound).recall(recall).threads(threads)).unwrap()
        };
        let (truth, found) = (HashSet::<i64>::from_iter(find(1.0, 2).into_parts().0), find(0.95, 1));
        let recall = found.ids().iter().filter(|id| truth.contains(id)).count() as f64 / truth.len() as f64;
        assert!(truth.len() > 1_000 && recall >= 0.945, "{metric}: {recall} of {}", truth.len());
        assert_eq!(find(0.95, 3).into_parts(), found.into_parts());
    }
}

#[test]
fn duplicates_that_are_too_few_to_sample_are_found_too() {
    let (mut values, mut rng) = (embeddings(20_000, DIM, 1), StdRng::seed_from_u64(3));
    let copies =
        Vec::from_iter(values[..100 * DIM].iter().map(|value| value + rng.random_range(-0.03..0.03)));
    values.extend(copies);
    let index = build(&values, DIM, &BuildOptions::new());
    let find =
        |recall| index.duplicates(&DuplicateOptions::within(0.02).recall(recall)).unwrap().into_parts().0;
    let (truth, found) = (find(1.0), find(0.95));
    assert!((100..130).contains(&truth.len()), "{}", truth.len());
    assert!(found.iter().filter(|id| truth.contains(id)).count() * 100 >= 95 * truth.len(), "{found:?}");
}

#[test]
fn rows_in_a_chain_or_in_crowds_are_settled_in_order() {
    // Each row is within the bound of the 2,000 before it, which makes far more pairs than a window may have.
    let index = build(&Vec::from_iter((0..12_000).map(|row| row as f32)), 1, &BuildOptions::new());
    let found = index.duplicates(&DuplicateOptions::within(2_000.0 * 2_000.0).recall(1.0)).unwrap();
    assert!(found.ids().iter().copied().eq((0..12_000).filter(|id| id % 2_001 > 0)));
    assert!(found.ids().iter().zip(found.originals()).all(|(id, &original)| original == id / 2_001 * 2_001));
}

#[test]
fn exact_copies_are_within_the_tightest_bound() {
    let values = embeddings(500, DIM, 1).repeat(2);
    for (metric, bound) in [(Metric::L2, 0.0), (Metric::Cosine, 1.0)] {
        let found = build(&values, DIM, &BuildOptions::new().metric(metric))
            .duplicates(&DuplicateOptions::within(bound))
            .unwrap();
        assert!(found.originals().iter().copied().eq(0..500), "{metric}");
    }
}

#[test]
fn a_senseless_bound_is_refused_and_a_cancelled_call_stops() {
    let (values, cancelled) = (embeddings(100, DIM, 1), Progress::new());
    cancelled.cancel();
    for (metric, bound) in [(Metric::L2, -1.0), (Metric::Cosine, 1.5), (Metric::InnerProduct, f32::NAN)] {
        let index = build(&values, DIM, &BuildOptions::new().metric(metric));
        let mined = index.mine(Vectors::new(&values, DIM).unwrap(), &MineOptions::top(5).distinct(bound));
        for error in [index.duplicates(&DuplicateOptions::within(bound)).unwrap_err(), mined.unwrap_err()] {
            assert!(error.to_string().contains(&format!("under the metric {metric}")), "{error}");
        }
        assert!(matches!(
            index.duplicates(&DuplicateOptions::within(0.5).progress(&cancelled)),
            Err(Error::Cancelled)
        ));
    }
}

/// All rows that count for some seed, best first.
fn true_order(model: &Model, (seeds, negatives): (&[f32], &[f32]), by: MineBy) -> Vec<i64> {
    let bar =
        |id| negatives.chunks(DIM).map(|negative| model.cost(negative, id)).fold(f64::INFINITY, f64::min);
    let (bars, mut best) = (Vec::from_iter(model.rows.keys().map(|&id| (id, bar(id)))), BTreeMap::new());
    for seed in seeds.chunks(DIM) {
        let counting =
            bars.iter().map(|&(id, bar)| (model.cost(seed, id), id, bar)).filter(|(cost, _, bar)| cost < bar);
        let mut counting = Vec::from_iter(counting);
        counting.sort_by(|a, b| a.partial_cmp(b).unwrap());
        for (rank, (cost, id, _)) in counting.into_iter().enumerate() {
            let place = (if by == MineBy::Rank { rank } else { 0 }, cost);
            best.entry(id)
                .and_modify(|held| *held = if place < *held { place } else { *held })
                .or_insert(place);
        }
    }
    let mut rows = Vec::from_iter(best.into_iter().map(|(id, place)| (place, id)));
    rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
    rows.into_iter().map(|(_, id)| id).collect()
}

#[test]
fn mining_with_negatives_finds_nothing_among_no_rows() {
    let (index, examples) = (build(&[], DIM, &BuildOptions::new()), embeddings(3, DIM, 2));
    let examples = Vectors::new(&examples, DIM).unwrap();
    assert!(index.mine(examples, &MineOptions::top(10).avoid(examples)).unwrap().ids().is_empty());
}

#[test]
fn mining_keeps_away_from_any_number_of_negatives() {
    let (values, seeds) = (embeddings(12_000, DIM, 1), embeddings(30, DIM, 2));
    for (metric, store, count) in
        [(Metric::L2, Store::F32, 3), (Metric::InnerProduct, Store::F32, 70), (Metric::L2, Store::None, 200)]
    {
        let (index, negatives) = (
            build(&values, DIM, &BuildOptions::new().metric(metric).store(store)),
            embeddings(count, DIM, 3),
        );
        let model = model_of(&index, &Vec::from_iter(0..12_000));
        for (by, n) in [
            (MineBy::Rank, 1_000),
            (MineBy::Score, 1_000),
            (MineBy::Rank, usize::MAX),
            (MineBy::Score, 9_000),
        ] {
            let truth =
                HashSet::<i64>::from_iter(true_order(&model, (&seeds, &negatives), by).into_iter().take(n));
            let options = MineOptions::top(n).by(by).avoid(Vectors::new(&negatives, DIM).unwrap());
            let mine = |recall, threads| {
                index
                    .mine(
                        Vectors::new(&seeds, DIM).unwrap(),
                        &options.clone().recall(recall).threads(threads),
                    )
                    .unwrap()
            };
            assert_eq!(HashSet::from_iter(mine(1.0, 2).into_parts().0), truth, "{metric}, {n} by {by}");
            let mined = mine(0.95, 1);
            let recall =
                mined.ids().iter().filter(|id| truth.contains(id)).count() as f64 / truth.len() as f64;
            assert!(recall >= 0.94, "{metric}, {n} by {by}: {recall}");
            assert_eq!(mine(0.95, 3).into_parts(), mined.into_parts());
        }
    }
}

#[test]
fn a_distinct_result_is_filled_as_far_as_the_rows_allow() {
    let (index, seeds) = (build(&crawl(3_000), DIM, &BuildOptions::new()), embeddings(10, DIM, 2));
    let (model, all) = (model_of(&index, &Vec::from_iter(0..3_000)), MineOptions::top(3_000).recall(1.0));
    let seeds = Vectors::new(&seeds, DIM).unwrap();
    let order = index.mine(seeds, &all).unwrap().into_parts().0;
    for (bound, n) in [(0.2, 500), (3.0, 300), (3.0, usize::MAX), (3.0, 0)] {
        let dropped = HashSet::<i64>::from_iter(dropped_in_turn(&model, &order, bound.into()));
        let mined = index.mine(seeds, &MineOptions::top(n).distinct(bound).recall(1.0)).unwrap();
        assert!(
            mined.ids().iter().eq(order.iter().filter(|id| !dropped.contains(id)).take(n)),
            "{n} within {bound}"
        );
    }
}
