//! The cascade on made-up estimates, against a full sort.

use approx::assert_abs_diff_eq;
use bbc_collector::internal::Selector;
use bbc_rerank::internal::{
    Cascade, Edges, LastSplit, Outcome, Output, RefinedErrors, Target, accept_margin, reject_margin,
    steepness,
};
use bbc_simd::internal::Band;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

const ROWS: usize = 3_000;
const LIST_ROWS: usize = 100;
/// Errors stay within a deviation, and so does the threshold's: with such margins nothing is ever missed.
const SAFE: f32 = 2.01;

#[derive(Clone, Copy)]
struct Settings {
    target: Target,
    output: Output,
    margin: f32,
    /// Whether refining gives estimates, and not exact costs.
    estimates: bool,
}

fn push(cascade: &mut Cascade<u32>, row: u32, estimate: f32) {
    let kept = cascade.to_extend();
    kept.estimates.push(estimate);
    kept.deviations.push(1.0);
    kept.rows.push(row);
}

/// Replaces each new estimate by its cost and an error within `deviation`, and counts them.
fn refine(cascade: &mut Cascade<u32>, costs: &[f32], deviation: f32, rng: &mut StdRng) -> usize {
    let places: Vec<_> = cascade.runs().flat_map(|(_, &list, span)| span.map(move |at| (list, at))).collect();
    let band = cascade.to_refine().1;
    for &(list, at) in &places {
        assert_eq!(band.rows[at] / LIST_ROWS as u32, list);
        band.estimates[at] = costs[band.rows[at] as usize] + deviation * rng.random_range(-1.0..1.0);
        band.deviations[at] = deviation;
    }
    cascade.set_refined(true);
    places.len()
}

/// Returns the result in order, and the rows that were refined and scored.
fn run(costs: &[f32], settings: Settings, rng: &mut StdRng) -> (Vec<(f32, u32)>, usize, usize) {
    let mut parts: Vec<Cascade<u32>> = (0..rng.random_range(1..4)).map(|_| Cascade::default()).collect();
    let Settings { target, output, margin, estimates } = settings;
    let mut outcomes: Vec<_> = parts.iter().map(|_| Outcome::default()).collect();
    let (mut threshold, selector, count) = (settings.target.radius, &mut Selector::default(), parts.len());
    parts.iter_mut().for_each(|part| part.start());
    for round in Vec::from_iter(0..ROWS / LIST_ROWS).chunks(7) {
        for repeats in [false, true].into_iter().take(rng.random_range(1..=2)) {
            parts.iter_mut().for_each(|part| part.begin_round(repeats));
            for &list in round {
                for (row, cost) in (0..).zip(costs).skip(list * LIST_ROWS).take(LIST_ROWS) {
                    let estimate = cost + rng.random_range(-1.0..1.0);
                    if estimate <= threshold + margin {
                        push(&mut parts[list % count], row, estimate);
                    }
                }
                parts[list % count].end_run(list as u32);
            }
        }
        threshold = Cascade::kth(parts.iter(), target.k, selector).min(target.radius);
    }
    let accepts = output != Output::Approximate && target.radius.is_infinite();
    let band = Band {
        low: threshold,
        below: if accepts { margin } else { f32::INFINITY },
        high: threshold,
        above: margin,
    };
    let mut refined = 0;
    for part in &mut parts {
        part.split(band);
        refined += refine(part, costs, if estimates { 0.1 } else { 0.0 }, rng);
    }
    let last = LastSplit {
        threshold: Cascade::kth(parts.iter(), target.k, selector).min(target.radius),
        refined: estimates.then_some(RefinedErrors { scale: 1.0, margin }),
        output,
        min_cost: 0.0,
    };
    parts.iter_mut().zip(&mut outcomes).for_each(|(part, outcome)| part.finish(last, outcome));
    let mut scored = 0;
    for wanted in outcomes.iter_mut().flat_map(|outcome| outcome.to_score(settings.output)) {
        wanted.costs.extend(wanted.rows.iter().map(|&row| costs[row as usize]));
        scored += wanted.rows.len();
    }
    let mut result = Vec::new();
    for part in outcomes.iter().flat_map(Outcome::parts) {
        let costs = part.costs.iter().copied().chain(std::iter::repeat(f32::NEG_INFINITY));
        result
            .extend(costs.zip(part.rows.iter().copied()).filter(|&(cost, _)| cost <= settings.target.radius));
    }
    result.sort_by(|a, b| a.0.total_cmp(&b.0));
    result.truncate(settings.target.k);
    (result, refined, scored)
}

#[test]
fn safe_margins_find_the_top_k_and_read_few_rows() {
    for seed in 0..300 {
        let mut rng = StdRng::seed_from_u64(seed);
        let costs: Vec<f32> = (0..ROWS).map(|_| rng.random_range(20.0..120.0)).collect();
        let k = [1, ROWS, rng.random_range(1..ROWS)][seed.min(2) as usize];
        let output = [Output::Exact, Output::Approximate, Output::Ids][rng.random_range(0..3)];
        let radius = if output == Output::Exact && rng.random() { 60.0 } else { f32::INFINITY };
        let (target, refines) = (Target { k, radius }, rng.random());
        let settings = Settings { target, output, margin: SAFE, estimates: refines };
        let (result, refined, scored) = run(&costs, settings, &mut rng);

        let mut expected: Vec<f32> = costs.iter().copied().filter(|&cost| cost <= radius).collect();
        expected.sort_by(f32::total_cmp);
        expected.truncate(k);
        let mut found: Vec<_> = result.iter().map(|&(_, row)| costs[row as usize]).collect();
        found.sort_by(f32::total_cmp);
        assert_eq!(found, expected, "seed {seed}");

        let max_error = if output == Output::Approximate && refines { 0.1001 } else { 0.0 };
        if output != Output::Ids {
            result
                .iter()
                .for_each(|&(cost, row)| assert_abs_diff_eq!(cost, costs[row as usize], epsilon = max_error));
        }
        assert!(scored <= 40 + if output == Output::Exact { k } else { 0 }, "seed {seed}: {scored} scored");
        let accepts = output != Output::Approximate && radius.is_infinite();
        assert!(refined <= 200 + if accepts { 0 } else { k }, "seed {seed}: {refined} refined");
    }
}

#[test]
fn equal_costs_and_no_margins_still_fill_k() {
    for (refines, output) in [(false, Output::Ids), (true, Output::Ids), (true, Output::Approximate)] {
        let settings = Settings { target: Target::top(500), output, margin: 0.0, estimates: refines };
        let mut rows: Vec<_> = run(&[7.0; ROWS], settings, &mut StdRng::seed_from_u64(0)).0;
        rows.sort_by_key(|&(_, row)| row);
        rows.dedup_by_key(|&mut (_, row)| row);
        assert_eq!(rows.len(), 500);
    }
}

#[test]
fn margins_lose_what_was_planned_and_their_edges_show_it() {
    const K: usize = 20_000;
    let (mut rng, selector) = (StdRng::seed_from_u64(0), &mut Selector::default());
    for (slope, loss) in [(0.3, 0.01), (0.7, 0.03)] {
        let costs: Vec<_> = (0..40 * K).map(|_| -rng.sample::<f32, _>(Exp1) / slope).collect();
        let estimates: Vec<_> =
            costs.iter().map(|cost| cost + rng.sample::<f32, _>(StandardNormal)).collect();
        let mut cascade = Cascade::default();
        for (list, estimates) in (0..).zip(estimates.chunks(LIST_ROWS)) {
            (list * LIST_ROWS as u32..)
                .zip(estimates)
                .for_each(|(row, &estimate)| push(&mut cascade, row, estimate));
            cascade.end_run(list);
        }
        let kth = Cascade::kth([&cascade].into_iter(), K, selector);
        let (steepness, truth) =
            (steepness(K, cascade.count(kth - 0.5)), selector.kth_smallest(&costs, K).unwrap());
        assert_abs_diff_eq!(f64::from(truth - kth), steepness / 2.0, epsilon = 0.06);

        let [below, above] = [accept_margin, reject_margin].map(|margin| margin(steepness, loss) as f32);
        let band = Band { low: truth, below, high: truth, above };
        cascade.split(band);
        cascade.mark_edges(band);
        refine(&mut cascade, &costs, 0.0, &mut rng);
        let mut edges = Edges::default();
        cascade.count_edges(truth, &mut edges);

        let count = |is: &dyn Fn(f32, f32) -> bool| {
            costs.iter().zip(&estimates).filter(|&(&c, &e)| is(c, e)).count() as f64
        };
        let rejected = count(&|cost, estimate| cost <= truth && estimate > truth + above);
        let strays = count(&|cost, estimate| cost > truth && estimate < truth - below);
        for (lost, shown) in [(rejected, edges.rejected_hits()), (strays, edges.accepted_strays())] {
            assert_abs_diff_eq!(lost / (loss * K as f64), 1.0, epsilon = 0.25);
            assert!((0.85..1.45).contains(&(shown / lost)), "{shown} shown for {lost}");
        }
        let mut hits = 0;
        cascade.count_hits(truth, &mut Vec::new(), |_, count| hits += count);
        assert_eq!(f64::from(hits), K as f64 - rejected + strays);
    }
}
