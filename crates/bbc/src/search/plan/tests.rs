//! The pilot on made-up lists, whose true costs say what a plan would really find.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::weighted::Weighted;
use super::{Forecasts, Goal, Output, Pilot, Plan, Reading, Refined, Target};

const LISTS: usize = 400;
const LIST_ROWS: usize = 256;

/// How the lists of a made-up query are drawn, and how the numbers that a pilot gets are wrong.
#[derive(Clone, Copy)]
struct Shape {
    /// The true spread of a list's costs, for a forecast of 1.
    spread: f32,
    /// The true size of the scan's errors, for a stated 0.3.
    scan_error: f32,
    fine_error: f32,
    /// Whether the rows of each list come by rising cost.
    is_sorted: bool,
}

const HONEST: Shape = Shape { spread: 1.0, scan_error: 0.3, fine_error: 0.03, is_sorted: false };
const STATED_ERROR: f32 = 0.3;

#[derive(Clone, Copy)]
struct Row {
    exact: f32,
    refined: f32,
    scanned: f32,
}

fn mean_of(list: usize) -> f32 {
    10.0 + 1.2 * (list as f32 + 1.0).ln()
}

fn draw(shape: Shape, rng: &mut StdRng) -> Vec<Row> {
    let mut normal = |scale: f32| scale * rng.sample::<f32, _>(StandardNormal);
    let mut row = |slot: usize| {
        let exact = mean_of(slot / LIST_ROWS) + normal(shape.spread);
        Row { exact, refined: exact + normal(shape.fine_error), scanned: exact + normal(shape.scan_error) }
    };
    let mut rows: Vec<_> = (0..LISTS * LIST_ROWS).map(&mut row).collect();
    if shape.is_sorted {
        rows.chunks_mut(LIST_ROWS).for_each(|list| list.sort_by(|a, b| a.exact.total_cmp(&b.exact)));
    }
    rows
}

fn forecast(count: usize, forecasts: &mut Forecasts) {
    for list in forecasts.lists.len()..count.min(LISTS) {
        forecasts.lists.push(list as u32);
        forecasts.bases.push(mean_of(list));
        forecasts.means.push(mean_of(list));
        forecasts.rows.push(LIST_ROWS as f32);
        forecasts.inv_std.push(1.0);
    }
    forecasts.farthest = if count >= LISTS { f32::MAX } else { mean_of(count - 1) };
}

/// The plan, and the slots of the candidates that it leads to.
fn search(rows: &[Row], goal: Goal, rng: &mut StdRng) -> (Plan, Vec<usize>) {
    let mut pilot = Pilot::default();
    pilot.start(goal, forecast);
    let passes = |cut: super::Cut, slot: usize| rows[slot].scanned - cut.margin * STATED_ERROR <= cut.limit;
    let cost =
        |cut: super::Cut, slot: usize| if cut.is_exact { rows[slot].exact } else { rows[slot].refined };
    let plan = loop {
        while let Some(round) = pilot.next_round(forecast) {
            for number in round.lists {
                let (first, parts) =
                    (pilot.ranking.probe(number).list.index() * LIST_ROWS, round.parts as usize);
                let part = rng.random_range(0..parts);
                let slots = first + part * LIST_ROWS / parts..first + (part + 1) * LIST_ROWS / parts;
                let slots: Vec<_> =
                    slots.filter(|&slot| passes(round.cut, slot)).map(|slot| slot as u32).collect();
                let column = |value: &dyn Fn(usize) -> f32| {
                    Vec::from_iter(slots.iter().map(|&slot| value(slot as usize)))
                };
                let (costs, estimates) =
                    (&column(&|slot| cost(round.cut, slot)), &column(&|slot| rows[slot].scanned));
                pilot.add(
                    number,
                    round.parts,
                    Refined { slots: &slots, costs, estimates, deviations: &column(&|_| STATED_ERROR) },
                );
            }
        }
        let exact: Vec<_> = pilot.rows_to_check().map(|slot| rows[slot as usize].exact).collect();
        if let Some(plan) = pilot.finish(&exact) {
            break plan;
        }
    };
    let probed = plan
        .probes
        .iter()
        .flat_map(|probe| probe.list.index() * LIST_ROWS..(probe.list.index() + 1) * LIST_ROWS);
    let candidates = match pilot.is_whole() {
        true => pilot.candidates().map(|(slot, _)| slot as usize).collect(),
        false => probed.filter(|&slot| passes(plan.cut, slot) && cost(plan.cut, slot) <= plan.cap).collect(),
    };
    match plan.falls_short(goal.target, Vec::len(&candidates)) {
        true => search(rows, Goal { failures: goal.failures + 1, ..goal }, rng),
        false => (plan, candidates),
    }
}

/// What plans for many queries come to, on average.
#[derive(Debug, Default)]
struct Means {
    recall: f32,
    estimate: f32,
    lists: f32,
    /// The candidates over those that were planned for.
    candidates: f32,
    /// The plans that fell short.
    short: f32,
    exact: f32,
}

fn means(shape: Shape, k: usize, misses: f32, by_radius: bool) -> Means {
    const QUERIES: usize = 60;
    let (mut rng, mut means) = (StdRng::seed_from_u64(k as u64), Means::default());
    let rows = draw(shape, &mut rng);
    let kth = bbc_collector::kth_smallest(&Vec::from_iter(rows.iter().map(|row| row.exact)), k).unwrap();
    let target = if by_radius { Target { k: rows.len(), radius: kth } } else { Target::top(k) };
    for _ in 0..QUERIES {
        let (plan, candidates) =
            search(&rows, Goal { target, misses, lists: LISTS, thinning: 1.0, ..Goal::default() }, &mut rng);
        let share = 1.0 / QUERIES as f32;
        means.recall +=
            share * candidates.iter().filter(|&&slot| rows[slot].exact <= kth).count() as f32 / k as f32;
        means.estimate += share * plan.recall.unwrap_or(f32::NAN);
        means.lists += share * plan.probes.len() as f32;
        means.candidates +=
            share * if plan.candidates == 0 { 1.0 } else { candidates.len() as f32 / plan.candidates as f32 };
        means.short += share * plan.failures as f32;
        means.exact += share * f32::from(plan.cut.is_exact);
    }
    means
}

#[test]
fn a_plan_lands_on_its_target_and_knows_it_however_the_numbers_lie() {
    for shape in [
        HONEST,
        Shape { spread: 1.5, ..HONEST },
        Shape { spread: 0.6, ..HONEST },
        Shape { scan_error: 0.9, ..HONEST },
    ] {
        for (k, misses, by_radius) in
            [(1_500, 0.05, false), (5_000, 0.1, false), (5_000, 0.01, false), (3_000, 0.05, true)]
        {
            let means = means(shape, k, misses, by_radius);
            assert!((-0.008..0.04).contains(&(means.recall - (1.0 - misses))), "{k}, {misses}: {means:?}");
            assert!((means.estimate - means.recall).abs() < 0.02, "{k}, {misses}: {means:?}");
            assert!(
                (0.9..1.15).contains(&means.candidates) && means.short < 0.05,
                "{k}, {misses}: {means:?}"
            );
        }
    }
}

#[test]
fn the_order_of_a_lists_rows_makes_plans_fall_short_but_keeps_the_recall() {
    let means = means(Shape { is_sorted: true, ..HONEST }, 5_000, 0.05, false);
    assert!(means.recall > 0.94 && means.short > 0.0, "{means:?}");
}

#[test]
fn a_small_k_takes_whole_lists_and_follows_how_far_they_reach() {
    let [narrow, usual, wide] =
        [0.6, 1.0, 1.5].map(|spread| means(Shape { spread, ..HONEST }, 300, 0.05, false));
    assert!(
        [&narrow, &usual, &wide].iter().all(|means| means.recall > 0.92 && means.estimate.is_nan()),
        "{wide:?}"
    );
    assert!(
        2.0 * narrow.lists < wide.lists && usual.lists < LISTS as f32 / 4.0,
        "{narrow:?} {usual:?} {wide:?}"
    );
}

#[test]
fn finer_codes_are_given_up_only_where_they_are_too_coarse() {
    for k in [100, 3_000] {
        let [good, bad] = [0.03, 1.0].map(|fine_error| means(Shape { fine_error, ..HONEST }, k, 0.05, false));
        assert!(good.exact == 0.0 && bad.exact > 0.95 && bad.recall > 0.93, "{good:?} {bad:?}");
    }
}

#[test]
fn an_exact_search_narrows_its_cap_from_sample_to_sample() {
    let (target, rows) = (Target::top(100), 1 << 20);
    let mut plan = Plan::exact(target, rows);
    for expected in [4096, 64] {
        assert_eq!(plan.reading, Reading::Vectors { stride: expected });
        let costs = (expected / 2..rows).step_by(expected).map(|cost| cost as f32);
        plan = plan.after_sample(target, expected, &Vec::from_iter(costs.filter(|&cost| cost <= plan.cap)));
    }
    assert_eq!(plan.reading, Reading::Vectors { stride: 1 });
    assert!((100.0..1000.0).contains(&plan.cap) && plan.candidates as f32 >= plan.cap, "{plan:?}");
    assert!(plan.falls_short(target, 99) && plan.doubts(50.0, Output::Exact).is_none());
}

#[test]
fn a_quantile_is_the_value_at_which_the_weights_add_up() {
    let values = [3.0, -1e30, 2.0, 1e-30, 2.0, 1e37, 7.0];
    let weighted = Weighted(&values, &[1.0, 2.0, 0.0, 5.0, 3.0, 1.0, 0.0]);
    let found = [1.0, 2.5, 7.5, 10.0, 10.5, 12.0, 12.5].map(|weight| weighted.quantile(weight));
    assert_eq!(found, [Some(-1e30), Some(1e-30), Some(2.0), Some(2.0), Some(3.0), Some(1e37), None]);
    assert_eq!((weighted.up_to(2.0), Weighted(&[], &[]).quantile(1.0)), (10.0, None));
    // 2.5% of normal errors are above 1.96.
    assert!((Weighted(&[0.0; 40], &[1.0; 40]).margin_for(1.0) - 1.96).abs() < 0.1);
}

#[test]
fn a_quantile_is_found_among_ties_zeros_and_extremes() {
    let kinds = [0.0, -0.0, 1e-45, -1e-45, 1.0, -1.0, f32::MAX, f32::MIN, f32::INFINITY, f32::NEG_INFINITY];
    let mut rng = StdRng::seed_from_u64(5);
    for _ in 0..2_000 {
        let len = rng.random_range(1..40);
        let values: Vec<_> = (0..len).map(|_| kinds[rng.random_range(..kinds.len())]).collect();
        let mut sorted = values.clone();
        sorted.sort_by(f32::total_cmp);
        let rank = rng.random_range(..len);
        assert_eq!(Weighted(&values, &vec![1.0; len]).quantile(rank as f32 + 1.0), Some(sorted[rank]));
    }
}
