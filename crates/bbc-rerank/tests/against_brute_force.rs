//! Each method on seeded distances with noisy estimates, against sorting the true distances.

use approx::assert_abs_diff_eq;
use bbc_rerank::internal::{BoundedHeap, CandidateHeap};
use bbc_rerank::{Early, Estimates, Greedy, Minimal, Reranker};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

struct Case {
    distances: Vec<f32>,
    estimates: Vec<f32>,
    errors: Vec<f32>,
}

impl Case {
    /// `noise` is the largest error, as a share of the stated one: the bounds hold below 1.
    fn new(seed: u64, rows: usize, noise: f32) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let ties = seed % 3 == 2;
        let mut distance =
            |row: usize| rng.random::<f32>().powf(0.2) * 100.0 + 20.0 * row as f32 / rows as f32;
        let distances: Vec<_> =
            (0..rows).map(&mut distance).map(|d| if ties { d.round() } else { d }).collect();
        let errors: Vec<f32> = (0..rows).map(|_| rng.random_range(0.5..6.0)).collect();
        let estimates =
            distances.iter().zip(&errors).map(|(d, e)| d + e * rng.random_range(-noise..noise)).collect();
        Self { distances, estimates, errors }
    }

    /// The top rows and the rows that were re-ranked, when rows beyond the limit are left out.
    fn run(&self, method: &mut dyn Reranker, reach: f32) -> (Vec<u32>, Vec<u32>) {
        let mut reranked = Vec::new();
        let mut exact = |rows: &[u32], out: &mut Vec<f32>| {
            reranked.extend_from_slice(rows);
            out.extend(pick(&self.distances, rows));
        };
        for list in (0..self.distances.len() as u32).collect::<Vec<_>>().chunks(97) {
            let near = |&row: &u32| {
                self.estimates[row as usize] - reach * self.errors[row as usize] <= method.limit()
            };
            let rows: Vec<_> = list.iter().copied().filter(near).collect();
            let (values, errors) = (pick(&self.estimates, &rows), pick(&self.errors, &rows));
            method.push(
                Estimates::new(&rows, &values).with_bounds(&errors, reach).out_of(list.len()),
                &mut exact,
            );
        }
        let top = method.finish(&mut exact).top_rows();
        assert!(distinct(&top) && distinct(&reranked));
        (top, reranked)
    }

    fn assert_true_top(&self, top: &[u32], k: usize) {
        let all = sorted(self.distances.clone());
        assert_eq!(sorted(pick(&self.distances, top)), all[..k.min(all.len())]);
    }
}

fn pick(values: &[f32], rows: &[u32]) -> Vec<f32> {
    rows.iter().map(|&row| values[row as usize]).collect()
}

fn sorted(mut values: Vec<f32>) -> Vec<f32> {
    values.sort_by(f32::total_cmp);
    values
}

fn distinct(rows: &[u32]) -> bool {
    rows.iter().collect::<std::collections::HashSet<_>>().len() == rows.len()
}

#[test]
fn bounded_methods_find_the_true_top_k_when_the_bounds_hold() {
    let (mut greedy, mut minimal, mut heap) = (Greedy::default(), Minimal::default(), BoundedHeap::default());
    for seed in 0..12 {
        let case = Case::new(seed, [0, 5, 300, 5000][seed as usize % 4], 0.99);
        for k in [0, 1, 7, 250, 4000, 9000] {
            greedy.start(k);
            minimal.start(k);
            heap.start(k);
            for method in [&mut greedy as &mut dyn Reranker, &mut minimal, &mut heap] {
                case.assert_true_top(&case.run(method, 1.0).0, k);
            }
        }
    }
}

#[test]
fn minimal_reranks_only_what_straddles_the_kth_distance_and_greedy_little_more() {
    for seed in 0..3 {
        let (case, k) = (Case::new(seed, 20_000, 0.99), 2000);
        let kth = sorted(case.distances.clone())[k - 1];
        let (mut minimal, mut greedy) = (Minimal::default(), Greedy::default());
        minimal.start(k);
        greedy.start(k);
        let fewest = case.run(&mut minimal, 1.0).1;
        assert!(fewest.len() > 100);
        for &row in &fewest {
            assert_abs_diff_eq!(case.estimates[row as usize], kth, epsilon = case.errors[row as usize]);
        }
        assert!(case.run(&mut greedy, 1.0).1.len() < fewest.len() * 5 / 4);
    }
}

#[test]
fn broken_bounds_still_give_k_distinct_rows() {
    let case = Case::new(0, 5000, 8.0);
    let (mut minimal, mut greedy) = (Minimal::default(), Greedy::default().with_buckets(8));
    minimal.start(1000);
    greedy.start(1000);
    assert_eq!((case.run(&mut minimal, 1.0).0.len(), case.run(&mut greedy, 1.0).0.len()), (1000, 1000));
}

#[test]
fn unbounded_methods_rerank_the_best_estimates() {
    let (case, k, candidates) = (Case::new(1, 20_000, 0.99), 1000, 3000);
    let last_candidate = sorted(case.estimates.clone())[candidates - 1];
    let (mut early, mut heap) = (Early::default(), CandidateHeap::default());
    early.start(k, candidates, 20_000);
    heap.start(k, candidates);
    for method in [&mut early as &mut dyn Reranker, &mut heap] {
        let (top, reranked) = case.run(method, 0.0);
        case.assert_true_top(&top, k);
        let wanted =
            pick(&case.estimates, &reranked).into_iter().filter(|&estimate| estimate <= last_candidate);
        assert_eq!(wanted.count(), candidates);
        assert!(reranked.len() < candidates * 21 / 20);
    }
}

#[test]
fn early_reranks_during_the_scan() {
    let (mut early, mut reranked) = (Early::default(), Vec::new());
    early.start(100, 1200, 2000);
    let (rows, values): (Vec<u32>, Vec<f32>) = (0..1000).map(|row| (row, row as f32)).unzip();
    early.push(Estimates::new(&rows, &values), &mut |rows: &[u32], out: &mut Vec<f32>| {
        reranked.extend_from_slice(rows);
        out.extend(pick(&values, rows));
    });
    // Half of the rows are scanned, so just under half of the candidates are predicted.
    assert_eq!(reranked, rows[..599]);
}
