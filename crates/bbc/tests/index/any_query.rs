//! The recall target and its estimate, on rows and queries that are drawn to be odd.

use std::collections::HashSet;

use bbc::{BuildOptions, Index, Metric, Quantizer, RangeOptions, SearchOptions, Vectors, WorkOptions};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::common::{build, embeddings};

const ROWS: usize = 24_000;
const QUERIES: usize = 100;

/// Applies each of several distortions, or not.
fn distort(values: &mut [f32], dim: usize, rng: &mut StdRng) {
    let mut normal = |scale: f32| scale * rng.sample::<f32, _>(StandardNormal);
    let mut maybe = |scale: f32| if normal(1.0) > 0.4 { scale } else { 0.0 };
    let [stretch, shift, lengths, noise, mask] = [1.5, 3.0, 1.0, 1.0, 1.0].map(&mut maybe);
    let columns: Vec<_> =
        (0..dim).map(|_| (normal(stretch).exp() * f32::from(normal(mask) < 0.5), normal(shift))).collect();
    for row in values.chunks_mut(dim) {
        let length = normal(lengths).exp();
        for (value, (scale, offset)) in row.iter_mut().zip(&columns) {
            *value = (*value + normal(noise)) * length * scale + offset;
        }
    }
}

/// Each query's share of `ids` that are among the best k of its `truth`.
fn recalls(ids: &[i64], k: usize, truth: &bbc::Neighbors) -> Vec<f64> {
    let recall = |(ids, truth): (&[i64], &[i64])| {
        let truth: HashSet<_> = truth[..k].iter().collect();
        ids.iter().filter(|id| truth.contains(id)).count() as f64 / k as f64
    };
    ids.chunks(k).zip(truth.ids().chunks(truth.k())).map(recall).collect()
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = Vec::from_iter(values);
    values.iter().sum::<f64>() / values.len() as f64
}

fn check_odd_case(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let dim = [12, 40, 64][rng.random_range(0..3)];
    let metric = [Metric::L2, Metric::InnerProduct, Metric::Cosine][seed as usize % 3];
    let quantizer = if seed % 4 == 1 { Quantizer::Pq } else { Quantizer::RaBitQ };
    let (mut base, mut queries) = (embeddings(ROWS, dim, seed), embeddings(QUERIES, dim, !seed));
    distort(&mut base, dim, &mut rng);
    distort(&mut queries, dim, &mut rng);
    let (index, queries) = (
        build(&base, dim, &BuildOptions::new().metric(metric).quantizer(quantizer)),
        Vectors::new(&queries, dim).unwrap(),
    );
    let denied =
        index.select(&Vec::from_iter((0..ROWS as i64).filter(|id| seed.is_multiple_of(5) && id % 3 > 0)));
    let truth = index.search_batch(queries, &SearchOptions::top(5_000).deny(&denied).recall(1.0)).unwrap();

    for ks in [10..100, 100..1_000, 1_000..2_500, 2_500..5_000] {
        let (k, target) = (rng.random_range(ks), rng.random_range(0.8..0.99));
        let options = SearchOptions::top(k).deny(&denied).recall(target).exact(rng.random());
        let (ids, stats) = match rng.random() {
            true => index
                .search_batch(queries, &options)
                .map(|found| (found.ids().to_vec(), found.stats().to_vec())),
            false => index
                .search_ids_batch(queries, &options)
                .map(|found| (found.ids().to_vec(), found.stats().to_vec())),
        }
        .unwrap();
        let (recalls, case) = (recalls(&ids, k, &truth), format!("seed {seed}, k = {k}, target {target:.3}"));
        let reached = mean(recalls.iter().copied());
        assert!(reached >= target - if k < 1_000 { 0.04 } else { 0.01 }, "{case}: {reached}");
        if k >= 2_500 {
            let error = mean(
                stats
                    .iter()
                    .zip(recalls)
                    .map(|(stats, recall)| (f64::from(stats.recall().unwrap()) - recall).abs()),
            );
            assert!(error <= 0.04, "{case}: the estimate is off by {error}");
        }
    }
}

#[test]
fn odd_rows_and_odd_queries_get_their_recall() {
    let cases = std::env::var("BBC_ODD_CASES").map_or(12, |cases| cases.parse().unwrap());
    (0..cases).for_each(check_odd_case);
}

/// An index, and queries that lie far from its rows.
fn far_queries() -> (Index, Vec<f32>) {
    let queries = embeddings(QUERIES, 48, 1).into_iter().rev().map(|value| 3.0 * value).collect();
    (build(&embeddings(ROWS, 48, 0), 48, &BuildOptions::new().metric(Metric::InnerProduct)), queries)
}

#[test]
fn an_estimate_is_measured_or_absent() {
    let (index, queries) = far_queries();
    let (queries, top) = (Vectors::new(&queries, 48).unwrap(), || SearchOptions::top(3_000));
    let truth = index.search_batch(queries, &top().recall(1.0)).unwrap();
    assert!(truth.stats().iter().all(|stats| stats.recall() == Some(1.0)));
    for (nprobe, expected) in [(40, 0.4..0.8), (90, 0.8..0.99)] {
        let found = index.search_batch(queries, &top().nprobe(nprobe)).unwrap();
        let (reached, estimated) = (
            mean(recalls(found.ids(), 3_000, &truth)),
            mean(found.stats().iter().map(|stats| stats.recall().unwrap().into())),
        );
        assert!(
            expected.contains(&reached) && (estimated - reached).abs() <= 0.02,
            "{estimated} for {reached}"
        );
    }
    for options in [SearchOptions::top(50), top().nprobe(40).method(bbc::Method::Heap)] {
        assert!(
            index
                .search_batch(queries, &options)
                .unwrap()
                .stats()
                .iter()
                .all(|stats| stats.recall().is_none())
        );
    }
}

#[test]
fn a_large_k_lands_just_over_its_target() {
    let (base, queries) = (embeddings(3 * ROWS, 32, 0), embeddings(QUERIES, 32, 1));
    let (index, queries) = (build(&base, 32, &BuildOptions::new()), Vectors::new(&queries, 32).unwrap());
    let truth = index.search_batch(queries, &SearchOptions::top(3_600).recall(1.0)).unwrap();
    for (k, target) in [(3_000, 0.95), (3_300, 0.97), (3_600, 0.92)] {
        let found = index.search_ids_batch(queries, &SearchOptions::top(k).recall(target)).unwrap();
        let reached = mean(recalls(found.ids(), k, &truth));
        assert!((target - 0.005..=target + 0.025).contains(&reached), "{reached} for {target} at k = {k}");
    }
}

#[test]
fn a_range_gets_its_recall_whatever_it_holds() {
    let (index, queries) = far_queries();
    for (rows, slack) in [(20, 0.04), (2_000, 0.01)] {
        let recall = |query: &[f32]| {
            let bound =
                index.search(query, &SearchOptions::top(rows).recall(1.0)).unwrap().scores()[rows - 1];
            let found = index.search_range(query, &RangeOptions::within(bound).recall(0.9)).unwrap();
            let recall = found.k() as f64 / rows as f64;
            assert_eq!(
                found.stats()[0].recall().is_some_and(|estimate| (f64::from(estimate) - recall).abs() < 0.1),
                rows > 1_000
            );
            recall
        };
        assert!(mean(queries.chunks(48).map(recall)) >= 0.9 - slack);
    }
}

#[test]
fn calibrating_saves_work_and_keeps_the_target() {
    let (mut index, queries) =
        (build(&embeddings(ROWS, 48, 0), 48, &BuildOptions::new()), embeddings(4 * QUERIES, 48, 1));
    let [given, others] =
        [&queries[..300 * 48], &queries[300 * 48..]].map(|values| Vectors::new(values, 48).unwrap());
    let truth = index.search_batch(others, &SearchOptions::top(100).recall(1.0)).unwrap();
    let search = |index: &Index| index.search_batch(others, &SearchOptions::top(100)).unwrap();
    let work = |found: &bbc::Neighbors| mean(found.stats().iter().map(|stats| stats.scanned() as f64));
    let before = search(&index);
    index.calibrate(given, &WorkOptions::new()).unwrap();
    let after = search(&Index::from_bytes(&index.to_bytes().unwrap()).unwrap());
    assert!(
        (0.72..0.98).contains(&(work(&after) / work(&before))),
        "{} after {}",
        work(&after),
        work(&before)
    );
    assert!(mean(recalls(after.ids(), 100, &truth)) >= 0.95);
}
