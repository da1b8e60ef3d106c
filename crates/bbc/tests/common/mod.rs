//! Seeded data, and a brute force in doubles to hold results against.

#![allow(dead_code, unreachable_pub, reason = "each test file uses a part")]

use std::collections::{BTreeMap, HashSet};

use bbc::{BuildOptions, Index, Metric, SearchOptions, Vectors};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// Overlapping clusters with a falling spectrum. All seeds share the clusters.
pub fn embeddings(rows: usize, dim: usize, seed: u64) -> Vec<f32> {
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

pub fn build(values: &[f32], dim: usize, options: &BuildOptions) -> Index {
    Index::build(&Vectors::new(values, dim).unwrap(), options).unwrap()
}

/// The plain list of rows that an index should behave like.
#[derive(Clone)]
pub struct Model {
    pub metric: Metric,
    pub rows: BTreeMap<i64, Vec<f32>>,
}

impl Model {
    pub fn new(values: &[f32], dim: usize, metric: Metric) -> Self {
        Self { metric, rows: (0..).zip(values.chunks(dim).map(<[f32]>::to_vec)).collect() }
    }

    /// The score, negated unless it is a distance.
    pub fn cost(&self, query: &[f32], id: i64) -> f64 {
        let pairs = || query.iter().zip(&self.rows[&id]).map(|(&a, &b)| (f64::from(a), f64::from(b)));
        let sum = |term: fn((f64, f64)) -> f64| pairs().map(term).sum::<f64>();
        match self.metric {
            Metric::L2 => sum(|(a, b)| (a - b).powi(2)),
            Metric::InnerProduct => -sum(|(a, b)| a * b),
            _ => -sum(|(a, b)| a * b) / (sum(|(a, _)| a * a) * sum(|(_, b)| b * b)).sqrt().max(1e-300),
        }
    }

    /// The share of the true top k in `ids`, which must be that many distinct rows. Ties count as hits.
    pub fn recall(&self, query: &[f32], k: usize, ids: &[i64]) -> f64 {
        let mut costs: Vec<_> = self.rows.keys().map(|&id| self.cost(query, id)).collect();
        costs.sort_by(f64::total_cmp);
        let k = k.min(costs.len());
        assert_eq!((ids.len(), ids.iter().collect::<HashSet<_>>().len()), (k, k));
        let is_hit = |&&id: &&i64| self.cost(query, id) <= costs[k - 1] + tolerance(costs[k - 1]);
        if k == 0 { 1.0 } else { ids.iter().filter(is_hit).count() as f64 / k as f64 }
    }

    /// Checks the promises of a scored and of an ids-only search, and returns the lower of their mean recalls.
    pub fn check(&self, index: &Index, queries: &[f32], k: usize, options: &SearchOptions) -> f64 {
        let (mut scored, mut ids_only) = (0.0, 0.0);
        for query in queries.chunks(index.dim()) {
            let found = index.search(query, options).unwrap();
            let sign = if self.metric == Metric::L2 { 1.0 } else { -1.0 };
            let ranked: Vec<_> = found.scores().iter().map(|score| sign * score).zip(found.ids()).collect();
            assert!(ranked.is_sorted(), "not ordered by score, then id");
            for (cost, &id) in ranked {
                let truth = self.cost(query, id);
                assert!((f64::from(cost) - truth).abs() <= tolerance(truth), "{cost} is not {truth}");
            }
            scored += self.recall(query, k, found.ids());
            ids_only += self.recall(query, k, index.search_ids(query, options).unwrap().ids());
        }
        f64::min(scored, ids_only) / (queries.len() / index.dim()) as f64
    }
}

fn tolerance(cost: f64) -> f64 {
    1e-5 * (cost.abs() + 1.0)
}
