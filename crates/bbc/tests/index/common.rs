//! Seeded data, and a brute force in doubles to hold results against.

use std::collections::{BTreeMap, HashSet};

use approx::{abs_diff_eq, assert_abs_diff_eq};
use bbc::{BuildOptions, Index, Metric, SearchOptions, Vectors};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// Recalls that deviate by 0.02 have a mean that is good to 0.0014 over this many queries.
pub(crate) const MANY_QUERIES: usize = 200;

/// The lowest mean recall that the documentation allows, without a filter or changes.
pub(crate) fn min_recall(target: f64, k: usize) -> f64 {
    target - if k >= 1000 { 0.005 } else { 0.02 }
}

/// Overlapping clusters with a falling spectrum. All seeds share the clusters.
pub(crate) fn embeddings(rows: usize, dim: usize, seed: u64) -> Vec<f32> {
    let mut rng = StdRng::seed_from_u64(u64::MAX);
    let centres: Vec<f32> = (0..20 * dim).map(|_| rng.sample(StandardNormal)).collect();
    let (mut rng, mut values) = (StdRng::seed_from_u64(seed), Vec::new());
    for _ in 0..rows {
        let centre = &centres[rng.random_range(0..20) * dim..][..dim];
        let value = |(centre, at): (&f32, i16)| {
            (centre + rng.sample::<f32, _>(StandardNormal)) * f32::from(at).powf(-0.4)
        };
        values.extend(centre.iter().zip(1..).map(value));
    }
    values
}

pub(crate) fn build(values: &[f32], dim: usize, options: &BuildOptions) -> Index {
    Index::build(&Vectors::new(values, dim).unwrap(), options).unwrap()
}

/// The plain list of rows that an index should behave like.
#[derive(Clone)]
pub(crate) struct Model {
    pub(crate) metric: Metric,
    pub(crate) rows: BTreeMap<i64, Vec<f32>>,
}

impl Model {
    pub(crate) fn new(values: &[f32], dim: usize, metric: Metric) -> Self {
        Self { metric, rows: (0..).zip(values.chunks(dim).map(<[f32]>::to_vec)).collect() }
    }

    /// The score, negated unless it is a distance.
    pub(crate) fn cost(&self, query: &[f32], id: i64) -> f64 {
        self.cost_of_row(query, &self.rows[&id])
    }

    fn cost_of_row(&self, query: &[f32], row: &[f32]) -> f64 {
        let (mut squared_distance, mut dot, mut query_squared, mut row_squared) = (0.0, 0.0, 0.0, 0.0_f64);
        for (&a, &b) in query.iter().zip(row) {
            let (a, b) = (f64::from(a), f64::from(b));
            squared_distance += (a - b) * (a - b);
            dot += a * b;
            query_squared += a * a;
            row_squared += b * b;
        }
        match self.metric {
            Metric::L2 => squared_distance,
            Metric::InnerProduct => -dot,
            _ => -dot / (query_squared * row_squared).sqrt().max(1e-300),
        }
    }

    /// The share of the true top k in each result, which must be that many distinct rows. Ties count as hits.
    fn recalls<const N: usize>(&self, query: &[f32], k: usize, results: [&[i64]; N]) -> [f64; N] {
        let mut costs: Vec<_> = self.rows.values().map(|row| self.cost_of_row(query, row)).collect();
        let k = k.min(costs.len());
        let kth = k.checked_sub(1).map(|rank| *costs.select_nth_unstable_by(rank, f64::total_cmp).1);
        results.map(|ids| {
            assert_eq!((ids.len(), ids.iter().collect::<HashSet<_>>().len()), (k, k));
            let Some(kth) = kth else { return 1.0 };
            let is_hit = |&cost: &f64| cost <= kth || abs_diff_eq!(cost, kth, epsilon = rounding(kth));
            ids.iter().map(|&id| self.cost(query, id)).filter(is_hit).count() as f64 / k as f64
        })
    }

    /// Checks the promises of a scored and of an ids-only search, and returns the lower of their mean recalls.
    pub(crate) fn check(&self, index: &Index, queries: &[f32], k: usize, options: &SearchOptions) -> f64 {
        let (mut scored, mut ids_only) = (0.0, 0.0);
        for query in queries.chunks(index.dim()) {
            let found = index.search(query, options).unwrap();
            let sign = if self.metric == Metric::L2 { 1.0 } else { -1.0 };
            let ranked: Vec<_> = found.scores().iter().map(|score| sign * score).zip(found.ids()).collect();
            assert!(ranked.is_sorted(), "not ordered by score, then id");
            for (cost, &id) in ranked {
                let truth = self.cost(query, id);
                assert_abs_diff_eq!(f64::from(cost), truth, epsilon = rounding(truth));
            }
            let recalls =
                self.recalls(query, k, [found.ids(), index.search_ids(query, options).unwrap().ids()]);
            scored += recalls[0];
            ids_only += recalls[1];
        }
        f64::min(scored, ids_only) / (queries.len() / index.dim()) as f64
    }
}

/// The error that an `f32` sum may leave in a cost.
fn rounding(cost: f64) -> f64 {
    1e-5 * (cost.abs() + 1.0)
}
