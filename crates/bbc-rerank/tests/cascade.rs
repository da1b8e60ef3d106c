//! The cascade on made-up estimates, against a full sort.

use approx::assert_abs_diff_eq;
use bbc_collector::internal::Selector;
use bbc_rerank::internal::{Cascade, CascadeSettings, Margins, Outcome, Output, Target};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const ROWS: usize = 3_000;
const LIST_ROWS: usize = 100;
/// Errors stay within a deviation, and so does the threshold's: with such margins nothing is ever missed.
const SAFE: Margins = Margins { reject: 2.01, accept: 2.01, refined: 2.01 };

/// Returns the result in order, and the rows that were refined and scored.
fn run(costs: &[f32], settings: CascadeSettings, rng: &mut StdRng) -> (Vec<(f32, u32)>, usize, usize) {
    let mut parts: Vec<Cascade<u32>> = (0..rng.random_range(1..4)).map(|_| Cascade::default()).collect();
    let mut outcomes: Vec<_> = parts.iter().map(|_| Outcome::default()).collect();
    let (mut threshold, selector, count) = (settings.target.radius, &mut Selector::default(), parts.len());
    parts.iter_mut().for_each(|part| part.start(settings));
    for round in Vec::from_iter(0..ROWS / LIST_ROWS).chunks(7) {
        for repeats in [false, true].into_iter().take(rng.random_range(1..=2)) {
            parts.iter_mut().for_each(|part| part.begin_round(repeats));
            for &list in round {
                let kept = parts[list % count].to_extend();
                for (row, cost) in (0..).zip(costs).skip(list * LIST_ROWS).take(LIST_ROWS) {
                    let estimate = cost + rng.random_range(-1.0..1.0);
                    if estimate <= threshold + settings.margins.reject {
                        kept.estimates.push(estimate);
                        kept.deviations.push(1.0);
                        kept.rows.push(row);
                    }
                }
                parts[list % count].end_run(list as u32);
            }
        }
        threshold = Cascade::threshold(parts.iter(), selector);
    }
    parts.iter_mut().zip(&mut outcomes).for_each(|(part, outcome)| part.split(threshold, outcome));
    let mut refined = 0;
    if settings.refines {
        for part in &mut parts {
            let places: Vec<_> =
                part.runs().flat_map(|(_, &list, span)| span.map(move |at| (list, at))).collect();
            let band = part.to_refine().1;
            assert_eq!(places.len(), band.len());
            refined += places.len();
            for (list, at) in places {
                assert_eq!(band.rows[at] / LIST_ROWS as u32, list);
                band.estimates[at] = costs[band.rows[at] as usize] + rng.random_range(-0.1..0.1);
                band.deviations[at] = 0.1;
            }
        }
        threshold = Cascade::threshold(parts.iter(), selector);
        parts
            .iter_mut()
            .zip(&mut outcomes)
            .for_each(|(part, outcome)| part.split_refined(threshold, outcome));
    }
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
        let settings = CascadeSettings { target, output, margins: SAFE, refines, min_cost: 0.0 };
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
        let needs_all = output == Output::Exact || output == Output::Approximate && !refines;
        let band = if refines { 40 } else { 200 };
        assert!(scored <= band + if needs_all { k } else { 0 }, "seed {seed}: {scored} scored");
        let accepts = output != Output::Approximate && radius.is_infinite();
        assert!(refined <= 200 + if accepts { 0 } else { k }, "seed {seed}: {refined} refined");
    }
}

#[test]
fn equal_costs_and_no_margins_still_fill_k() {
    for (refines, output) in [(false, Output::Ids), (true, Output::Ids), (true, Output::Approximate)] {
        let settings = CascadeSettings { target: Target::top(500), output, refines, ..Default::default() };
        let mut rows: Vec<_> = run(&[7.0; ROWS], settings, &mut StdRng::seed_from_u64(0)).0;
        rows.sort_by_key(|&(_, row)| row);
        rows.dedup_by_key(|&mut (_, row)| row);
        assert_eq!(rows.len(), 500);
    }
}
