//! The planner on made-up lists of normal costs, against a full sort.

use std::collections::BTreeSet;

use bbc_ivf::internal::{Budget, ListId, PlannerScratch, ProbePlanner, Routes};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const LISTS: usize = 300;

struct World {
    means: Vec<f32>,
    deviations: Vec<f32>,
    counts: Vec<u32>,
    costs: Vec<Vec<f32>>,
    sorted: Vec<f32>,
}

impl World {
    /// A fifth of the lists are empty.
    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let counts: Vec<u32> = (0..LISTS).map(|_| rng.random_range(0..250_u32).saturating_sub(50)).collect();
        let mean = |&rows: &u32| if rows == 0 { f32::INFINITY } else { rng.random_range(0.0..30.0) };
        let means: Vec<_> = counts.iter().map(mean).collect();
        let deviations: Vec<f32> = (0..LISTS).map(|_| rng.random_range(0.5..3.0)).collect();
        let mut draw = |list: usize| means[list] + deviations[list] * rng.sample::<f32, _>(StandardNormal);
        let costs: Vec<Vec<_>> =
            (0..LISTS).map(|list| (0..counts[list]).map(|_| draw(list)).collect()).collect();
        let mut sorted = costs.concat();
        sorted.sort_by(f32::total_cmp);
        Self { means, deviations, counts, costs, sorted }
    }

    fn routes(&self) -> Routes<'_> {
        Routes { costs: &self.means, rows: &self.counts }
    }

    fn start(&self, planner: &mut ProbePlanner, budget: Budget) {
        let forecasts = planner.start(self.routes(), budget, &mut PlannerScratch::default());
        for (list, inv_std) in forecasts.lists.iter().zip(forecasts.inv_std) {
            *inv_std = 1.0 / self.deviations[list.index()];
        }
    }

    fn probe(&self, planner: &mut ProbePlanner, budget: Budget) -> (BTreeSet<ListId>, Vec<f32>) {
        self.start(planner, budget);
        self.run(planner, budget.k, budget.radius)
    }

    /// The probed lists and their sorted costs.
    fn run(&self, planner: &mut ProbePlanner, k: usize, radius: f32) -> (BTreeSet<ListId>, Vec<f32>) {
        let (mut probed, mut seen) = (BTreeSet::new(), Vec::<f32>::new());
        while !planner.round().is_empty() {
            for &list in planner.round() {
                assert!(
                    probed.insert(list) && self.counts[list.index()] > 0,
                    "{list:?} is repeated or empty"
                );
                seen.extend(&self.costs[list.index()]);
            }
            seen.sort_by(f32::total_cmp);
            let threshold = seen.get(k - 1).map_or(radius, |kth| kth.min(radius));
            planner.advance(threshold, &mut PlannerScratch::default());
        }
        (probed, seen)
    }
}

#[test]
fn a_true_forecast_misses_about_the_share_that_it_may() {
    let (worlds, mut planner) = ((0..20).map(World::new).collect::<Vec<_>>(), ProbePlanner::default());
    for (k, missed_share, has_radius) in [(300, 0.1, false), (2_000, 0.02, false), (1_000, 0.05, true)] {
        let mut missed = 0.0;
        for world in &worlds {
            let kth = world.sorted[k - 1];
            let (wanted, radius) = if has_radius { (2 * k, kth) } else { (k, f32::INFINITY) };
            let budget = Budget { k: wanted, radius, candidate_lists: LISTS, missed_share };
            let (probed, seen) = world.probe(&mut planner, budget);
            assert!(probed.len() < LISTS / 3);
            missed += (1.0 - seen.partition_point(|&cost| cost <= kth) as f64 / k as f64) / 20.0;
        }
        assert!((0.5 * missed_share..1.2 * missed_share).contains(&missed), "{missed} for {missed_share}");
    }
}

#[test]
fn k_rows_are_probed_whatever_the_budget_and_all_if_none_may_be_missed() {
    let mut planner = ProbePlanner::default();
    for world in (0..10).map(World::new) {
        let (all, radius) = (world.sorted.len(), f32::INFINITY);
        for k in [1, 17, 5_000, all] {
            let budget = Budget { k, radius, candidate_lists: 0, missed_share: 1.0 };
            assert!(world.probe(&mut planner, budget).1.len() >= k);
            let budget = Budget { k, radius, candidate_lists: LISTS, missed_share: 0.0 };
            assert_eq!(world.probe(&mut planner, budget).1, world.sorted);
        }
    }
}

#[test]
fn fixed_probing_takes_the_nearest_lists_and_more_only_for_k() {
    let mut planner = ProbePlanner::default();
    for world in (0..10).map(World::new) {
        let mut ranked: Vec<_> = (0..LISTS).filter(|&list| world.counts[list] > 0).collect();
        ranked.sort_by(|&a, &b| world.means[a].total_cmp(&world.means[b]));
        for (nprobe, k) in [(1, 1), (40, 10), (2, 3_000), (10 * LISTS, 5)] {
            let rows =
                |count: usize| ranked[..count].iter().map(|&list| world.costs[list].len()).sum::<usize>();
            let count = (nprobe.min(ranked.len())..).find(|&count| rows(count) >= k).unwrap();
            planner.start_fixed(world.routes(), nprobe, k);
            let expected = ranked[..count].iter().map(|&list| ListId(list as u32)).collect();
            assert_eq!(world.run(&mut planner, k, f32::INFINITY).0, expected);
        }
    }
}

#[test]
fn a_guess_lies_just_above_the_next_threshold() {
    let (k, mut planner, scratch) = (2_000, ProbePlanner::default(), &mut PlannerScratch::default());
    for world in (0..10).map(World::new) {
        world.start(
            &mut planner,
            Budget { k, radius: f32::INFINITY, candidate_lists: LISTS, missed_share: 0.01 },
        );
        let mut seen = Vec::<f32>::new();
        let mut scan = |planner: &ProbePlanner| {
            planner.round().iter().for_each(|list| seen.extend(&world.costs[list.index()]));
            *seen.select_nth_unstable_by(k - 1, f32::total_cmp).1
        };
        let first = scan(&planner);
        planner.advance(first, scratch);
        let guess = planner.guess_next_threshold(first, scratch);
        assert!(scan(&planner) <= guess && guess <= first.min(world.sorted[k * 3 / 2]));
    }
}
