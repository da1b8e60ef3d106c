//! The planner on made-up lists of normal costs, against a full sort.

use std::collections::BTreeSet;

use bbc_ivf::internal::{
    Forecasts, Hits, ListId, Pick, PlannerScratch, ProbePlanner, Quest, Routes, SampleSize,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const LISTS: usize = 600;
const WORLDS: u64 = 30;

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

    /// Forecasts whose deviations are so many times the true ones.
    fn reader(&self, distortion: f32) -> impl FnMut(Forecasts<'_>) {
        move |forecasts| {
            for (list, inv_std) in forecasts.lists.iter().zip(forecasts.inv_std) {
                *inv_std = 1.0 / (distortion * self.deviations[list.index()]);
            }
        }
    }

    fn rows(&self, pick: &Pick) -> impl Iterator<Item = f32> {
        self.costs[pick.list.index()].iter().copied().skip(pick.part as usize).step_by(pick.parts as usize)
    }

    fn hits(&self, picks: &[Pick], threshold: f32) -> Vec<(u32, u32)> {
        picks
            .iter()
            .map(|pick| (pick.tag, self.rows(pick).filter(|&cost| cost <= threshold).count() as u32))
            .collect()
    }
}

/// One query's way through a world.
struct Walk<'a> {
    world: &'a World,
    distortion: f32,
    planner: ProbePlanner,
    scratch: PlannerScratch,
    probed: Vec<Pick>,
}

fn quest(rows: usize, growth: f64) -> Quest {
    Quest { min_rows: rows, first_rows: rows, growth, min_part_rows: 4.0, ..Quest::default() }
}

impl<'a> Walk<'a> {
    fn new(world: &'a World, distortion: f32) -> Self {
        let (planner, scratch, probed) = Default::default();
        Self { world, distortion, planner, scratch, probed }
    }

    fn start(world: &'a World, distortion: f32, (rows, growth): (usize, f64)) -> Self {
        let mut walk = Self::new(world, distortion);
        walk.planner.start(world.routes(), quest(rows, growth), &mut walk.scratch, world.reader(distortion));
        walk
    }

    /// Scans the round, and returns the estimated and the true hits that are left.
    fn assess(&mut self, threshold: f32, tolerated: f64) -> (f64, f64) {
        let world = self.world;
        self.probed.extend(self.planner.round());
        self.planner.pause();
        let lists: BTreeSet<_> = self.probed.iter().map(|pick| pick.list).collect();
        assert!(lists.len() == self.probed.len() && lists.iter().all(|list| world.counts[list.index()] > 0));

        let hits = Hits {
            probed: world.hits(&self.probed, threshold),
            sampled: world.hits(self.planner.sample(), threshold),
        };
        let found: u32 = hits.probed.iter().map(|&(_, hits)| hits).sum();
        let read = world.reader(self.distortion);
        let left =
            self.planner.assess((threshold, &hits), (&world.counts, tolerated), &mut self.scratch, read);
        (left, (world.sorted.partition_point(|&cost| cost <= threshold) - found as usize) as f64)
    }
}

#[test]
fn about_the_goal_is_left_however_wrong_the_deviations_are() {
    let worlds: Vec<_> = (0..WORLDS).map(World::new).collect();
    for (k, goal, distortion) in
        [(3_000, 300.0, 1.0), (3_000, 60.0, 1.0), (3_000, 150.0, 0.6), (3_000, 150.0, 2.0)]
    {
        let mut missed = 0.0;
        for world in &worlds {
            let (mut walk, threshold) = (Walk::start(world, distortion, (k, 1.0)), world.sorted[k - 1]);
            missed += loop {
                let (left, truth) = walk.assess(threshold, goal);
                if left <= goal {
                    break truth / WORLDS as f64;
                }
                walk.planner.advance(goal, &mut walk.scratch);
            };
            assert!(walk.probed.len() < LISTS / 3);
        }
        // Deviations that are far too large err on the safe side.
        let least = if distortion > 1.0 { 0.05 } else { 0.3 };
        assert!((least * goal..1.4 * goal).contains(&missed), "{missed} for {goal}, at {distortion}");
    }
}

#[test]
fn a_sample_corrects_the_fit() {
    let (mut fitted, mut sampled, mut truth) = (0.0, 0.0, 0.0);
    for mut world in (0..WORLDS).map(World::new) {
        // No forecast knows of these rows, and the probed lists have none.
        let threshold = world.sorted[2_000];
        for (costs, _) in
            world.costs.iter_mut().zip(&world.means).filter(|&(_, &mean)| (4.0..7.0).contains(&mean))
        {
            costs.iter_mut().step_by(5).for_each(|cost| *cost = threshold - 1.0);
        }
        world.sorted = world.costs.concat();
        world.sorted.sort_by(f32::total_cmp);

        let mut walk = Walk::start(&world, 1.0, (4_000, 1.0));
        let left = walk.assess(threshold, 1.0).0;
        assert!(walk.planner.draw_sample(SampleSize { left, hits: 100.0, rows: 5_000.0 }, &walk.scratch));
        assert!(
            walk.planner.sample().iter().all(|pick| walk.probed.iter().all(|other| other.list != pick.list))
        );
        let after = walk.assess(threshold, 1.0);
        (fitted, sampled, truth) = (fitted + left, sampled + after.0, truth + after.1);
    }
    assert!(
        fitted < 0.4 * truth && (0.75..1.1).contains(&(sampled / truth)),
        "{fitted}, {sampled} for {truth}"
    );
}

#[test]
fn the_first_round_has_its_rows_and_all_lists_follow_if_nothing_may_be_missed() {
    for world in (0..5).map(World::new) {
        for rows in [1, 17, 5_000, world.sorted.len()] {
            let mut walk = Walk::start(&world, 1.0, (rows, 3.0));
            assert!(walk.planner.probed().1 >= rows);
            while walk.assess(world.sorted[rows - 1], 0.0).0 > 0.0 {
                walk.planner.advance(0.0, &mut walk.scratch);
            }
            assert_eq!(walk.planner.probed().1, world.sorted.len());
        }
    }
}

#[test]
fn fixed_probing_takes_the_nearest_lists_and_more_only_for_k() {
    for world in (0..10).map(World::new) {
        let mut ranked: Vec<_> = (0..LISTS).filter(|&list| world.counts[list] > 0).collect();
        ranked.sort_by(|&a, &b| world.means[a].total_cmp(&world.means[b]));
        for (nprobe, k) in [(1, 1), (40, 10), (2, 3_000), (10 * LISTS, 5)] {
            let rows =
                |count: usize| ranked[..count].iter().map(|&list| world.costs[list].len()).sum::<usize>();
            let count = (nprobe.min(ranked.len())..).find(|&count| rows(count) >= k).unwrap();
            let Walk { mut planner, mut scratch, mut probed, .. } = Walk::new(&world, 1.0);
            planner.start_fixed(
                (world.routes(), nprobe),
                quest(k, 3.0),
                &mut scratch,
                Some(world.reader(1.0)),
            );
            while !planner.round().is_empty() {
                probed.extend(planner.round());
                planner.advance_fixed();
            }
            assert!(
                probed
                    .iter()
                    .map(|pick| pick.list)
                    .eq(ranked[..count].iter().map(|&list| ListId(list as u32)))
            );
            assert_eq!(planner.probed(), (count, rows(count)));
        }
    }
}

#[test]
fn a_guess_lies_just_above_the_next_threshold() {
    let k = 2_000;
    for world in (0..10).map(World::new) {
        let (mut walk, mut seen) = (Walk::start(&world, 1.0, (5 * k / 4, 3.0)), Vec::new());
        let mut scan = |planner: &ProbePlanner| {
            planner.round().iter().for_each(|pick| seen.extend(world.rows(pick)));
            *seen.select_nth_unstable_by(k - 1, f32::total_cmp).1
        };
        let first = scan(&walk.planner);
        walk.assess(first, 20.0);
        walk.planner.advance(20.0, &mut walk.scratch);
        let guess = walk.planner.guess_next_threshold(first, k).unwrap();
        assert!(scan(&walk.planner) <= guess && guess <= first.min(world.sorted[2 * k]));
    }
}
