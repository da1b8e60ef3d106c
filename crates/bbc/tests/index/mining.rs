//! `mine`, exclusions for each query and batches of ranges, against brute force.

use std::collections::{BTreeMap, HashSet};

use approx::assert_relative_eq;
use bbc::internal::{mined_depth, mined_from};
use bbc::{BuildOptions, Exclusions, Metric, MineBy, MineOptions, RangeOptions, SearchOptions, Vectors};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::common::{Model, build, embeddings};

const DIM: usize = 16;

/// The ids of a model, nearest to a query first, with their costs.
fn ranking(model: &Model, query: &[f32]) -> Vec<(f64, i64)> {
    let mut rows: Vec<_> = model.rows.keys().map(|&id| (model.cost(query, id), id)).collect();
    rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
    rows
}

fn true_set(model: &Model, seeds: &[f32], n: usize, by: MineBy) -> HashSet<i64> {
    let mut best = BTreeMap::new();
    for seed in seeds.chunks(DIM) {
        for (rank, (cost, id)) in ranking(model, seed).into_iter().enumerate() {
            let place = (if by == MineBy::Rank { rank } else { 0 }, cost);
            let held = best.entry(id).or_insert(place);
            *held = if place < *held { place } else { *held };
        }
    }
    let mut rows: Vec<_> = best.into_iter().map(|(id, place)| (place, id)).collect();
    rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
    rows.into_iter().take(n).map(|(_, id)| id).collect()
}

fn share(ids: &[i64], truth: &HashSet<i64>) -> f64 {
    ids.iter().filter(|id| truth.contains(id)).count() as f64 / truth.len() as f64
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn exact_mining_gives_the_true_set(
        rows in 1..2_500_usize,
        seeds in 1..40_usize,
        repeats in 1..3_usize,
        n in 1..3_000_usize,
        by in prop::sample::select(&[MineBy::Rank, MineBy::Score][..]),
        metric in prop::sample::select(&[Metric::L2, Metric::InnerProduct, Metric::Cosine][..]),
    ) {
        let (values, seeds) = (embeddings(rows, DIM, 1), embeddings(seeds, DIM, 2).repeat(repeats));
        let index = build(&values, DIM, &BuildOptions::new().metric(metric));
        let mut model = Model::new(&values, DIM, metric);
        let denied: Vec<_> = (1..rows as i64).step_by(3).collect();
        model.rows.retain(|id, _| id % 3 != 1);
        let options = MineOptions::top(n).by(by).recall(1.0).deny(&index.select(&denied));
        let mined = index.mine(Vectors::new(&seeds, DIM).unwrap(), &options).unwrap();

        let truth = true_set(&model, &seeds, n, by);
        prop_assert_eq!(mined.ids().len(), truth.len());
        prop_assert_eq!(HashSet::from_iter(mined.ids().iter().copied()), truth);
        for ((&id, &score), &seed) in mined.ids().iter().zip(mined.scores()).zip(mined.seeds()) {
            let cost = f64::from(if metric == Metric::L2 { score } else { -score });
            assert_relative_eq!(cost, model.cost(&seeds[seed * DIM..][..DIM], id), epsilon = 1e-4, max_relative = 1e-4);
        }
    }
}

#[test]
fn mining_meets_its_target_for_seeds_apart_alike_and_foreign_on_any_threads() {
    let values = embeddings(30_000, DIM, 1);
    let (index, model) = (build(&values, DIM, &BuildOptions::new()), Model::new(&values, DIM, Metric::L2));
    let apart = embeddings(40, DIM, 2);
    let alike = apart.iter().enumerate().map(|(at, value)| apart[at % DIM] + 0.1 * value).collect();
    let foreign = apart.iter().rev().map(|value| 2.0 * value).collect();
    for seeds in [apart, alike, foreign] {
        for by in [MineBy::Rank, MineBy::Score] {
            let options = MineOptions::top(6_000).by(by);
            let mine =
                |threads| index.mine(Vectors::new(&seeds, DIM).unwrap(), &options.clone().threads(threads));
            let mined = mine(1).unwrap();
            let recall = share(mined.ids(), &true_set(&model, &seeds, 6_000, by));
            assert!(recall >= 0.94, "by {by}: {recall}");
            assert_eq!(mine(3).unwrap().into_parts(), mined.into_parts());
        }
    }
}

#[test]
fn many_seeds_of_any_kind_keep_the_target() {
    let index = build(&embeddings(30_000, DIM, 1), DIM, &BuildOptions::new());
    let apart = embeddings(1_000, DIM, 2);
    let alike = apart.iter().enumerate().map(|(at, value)| apart[at % DIM] + 0.5 * value).collect();
    let foreign = apart.iter().rev().map(|value| 2.0 * value).collect();
    for values in [apart, alike, foreign] {
        for by in [MineBy::Rank, MineBy::Score] {
            let (seeds, options) = (Vectors::new(&values, DIM).unwrap(), MineOptions::top(12_000).by(by));
            let [found, truth] =
                [0.9, 1.0].map(|recall| index.mine(seeds, &options.clone().recall(recall)).unwrap());
            let recall = share(found.ids(), &truth.ids().iter().copied().collect());
            assert!(recall >= 0.89, "by {by}: {recall}");
        }
    }
}

#[test]
fn seeds_are_searched_little_further_than_the_set_needs() {
    let index = build(&embeddings(30_000, DIM, 1), DIM, &BuildOptions::new());
    let apart = embeddings(1_000, DIM, 2);
    let alike = apart.iter().enumerate().map(|(at, value)| apart[at % DIM] + 0.5 * value).collect();
    for values in [apart, alike] {
        let seeds = Vectors::new(&values, DIM).unwrap();
        for by in [MineBy::Rank, MineBy::Score] {
            let mined = index.mine(seeds, &MineOptions::top(10_000).by(by)).unwrap();
            let needed: usize = if by == MineBy::Rank {
                mined_depth(&mined) * seeds.len()
            } else {
                let within = RangeOptions::within(*mined.scores().last().unwrap());
                index.search_range_batch(seeds, &within).unwrap().iter().map(|found| found.k()).sum()
            };
            assert!(mined_from(&mined) < 3 * needed, "by {by}: {} rows for {needed}", mined_from(&mined));
        }
    }
}

#[test]
fn bad_seeds_are_refused() {
    let index = build(&embeddings(100, DIM, 1), DIM, &BuildOptions::new());
    let message = |values: &[f32], dim| {
        index.mine(Vectors::new(values, dim).unwrap(), &MineOptions::top(5)).unwrap_err().to_string()
    };
    assert!(message(&[], DIM).contains("there are 0"));
    assert!(message(&[0.5; 7], 7).contains("16"));
    assert!(message(&[f32::NAN; DIM], DIM).contains("row 0"));
}

#[test]
fn each_query_leaves_out_its_own_rows() {
    let (values, queries) = (embeddings(20_000, DIM, 1), embeddings(30, DIM, 2));
    let (index, model) = (build(&values, DIM, &BuildOptions::new()), Model::new(&values, DIM, Metric::L2));
    let rankings: Vec<Vec<i64>> = queries
        .chunks(DIM)
        .map(|query| ranking(&model, query).into_iter().map(|(_, id)| id).collect())
        .collect();
    let gone = |query: usize| &rankings[query][..100 * query];
    let seen: Exclusions = (0..30).map(|query| [gone(query), &[-5], gone(query)].concat()).collect();
    let batch = Vectors::new(&queries, DIM).unwrap();
    for (recall, least) in [(0.95, 0.94), (1.0, 0.9999)] {
        let found =
            index.search_batch(batch, &SearchOptions::top(1_500).recall(recall).exclude(&seen)).unwrap();
        let mut total = 0.0;
        for (query, ids) in found.ids().chunks(1_500).enumerate() {
            assert_eq!(ids.iter().filter(|id| gone(query).contains(id)).count(), 0);
            total += share(ids, &rankings[query][100 * query..][..1_500].iter().copied().collect());
        }
        assert!(total / 30.0 >= least, "{total}");
    }
    let all = index.search_ids_batch(batch, &SearchOptions::top(usize::MAX).exclude(&seen)).unwrap();
    assert_eq!(all.k(), 20_000 - 2_900);
    assert!(index.search(&queries[..DIM], &SearchOptions::top(5).exclude(&seen)).is_err());
}

#[test]
fn a_batch_of_ranges_equals_single_ones() {
    let (index, queries) =
        (build(&embeddings(10_000, DIM, 1), DIM, &BuildOptions::new()), embeddings(20, DIM, 2));
    let options = RangeOptions::within(6.0);
    let batch = index.search_range_batch(Vectors::new(&queries, DIM).unwrap(), &options).unwrap();
    assert_eq!(batch.len(), 20);
    assert!(batch.iter().any(|found| found.k() > 100));
    for (query, found) in queries.chunks(DIM).zip(batch) {
        assert_eq!(index.search_range(query, &options).unwrap().into_parts(), found.into_parts());
    }
}
