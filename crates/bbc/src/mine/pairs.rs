//! All pairs of a seed and a row that counts for it, from one pass over the rows.
//!
//! Many negatives leave each seed few rows, which lie at any depth. Once a good part of those is wanted, going through all rows is
//! quicker than searching. A row first meets the examples that are nearest to its list, and a sample shows how many seeds those must
//! be. If a seed wins, the row meets all negatives, so every pair is true.

use std::sync::{Mutex, PoisonError};

use bbc_collector::internal::{from_ordered, ordered};
use bbc_ivf::internal::ListId;
use bbc_storage::internal::{Slot, SlotSet, reserve};

use super::examples::{Contender, Examples, Group, TILE_ROWS};
use crate::api::{MineOptions, NeighborIds, Neighbors, Progress, Result, Vectors};
use crate::data::Data;
use crate::search::Target;
use crate::threads::share_out;

/// The rows that show how many pairs there are.
const SAMPLE_ROWS: usize = 1024;
/// 256 MB.
const MAX_PAIRS: f64 = (1 << 24) as f64;
/// On `tokens`, searching takes at least so many times as long as holding the rows that it meets against the negatives.
const SEARCH_OVERHEAD: f64 = 4.0;
/// A row first meets one negative in so many.
const NEGATIVES_PER_NEAR: usize = 12;
/// So many lists are taken together, so that the rows which go on to all negatives fill their tiles.
const LISTS_TOGETHER: usize = 8;

/// A seed that has beaten the negatives which a row has met.
struct Winner {
    slot: Slot,
    seed: u32,
    cost: f32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pair {
    seed: u32,
    /// As [`ordered`] gives it.
    cost: u32,
    id: i64,
}

/// Sorted.
pub(super) struct Pairs(Vec<Pair>);

impl Pairs {
    /// `None` if they would be too many, or if searching is quicker.
    pub(super) fn find(
        (data, eligible): (&Data, &SlotSet),
        (seeds, negatives): (Vectors<'_>, &Examples<'_>),
        options: &MineOptions,
    ) -> Result<Option<Self>> {
        let (rows, progress) = (eligible.len() as f64, &options.work.progress);
        // The share of all rows that a search must meet for the pass to pay.
        let even = (1.0 + seeds.len() as f64 / negatives.len() as f64) / SEARCH_OVERHEAD;
        let pays =
            |counting: f64| options.scope.recall == 1.0 || options.n as f64 >= even.min(1.0) * counting;
        if seeds.is_empty() || rows == 0.0 || options.n == 0 || !pays(rows / SAMPLE_ROWS as f64) {
            return Ok(None);
        }
        let seeds = Examples::new(data, seeds, Some(&negatives.centre))?;
        let contest = Contest { seeds: &seeds, negatives, progress };

        let (stride, mut sampled) = (eligible.len().div_ceil(SAMPLE_ROWS), Vec::new());
        contest.hold(&sample(data, eligible, stride), (&seeds.all, &negatives.all), &mut sampled)?;
        contest.confirm(&mut sampled)?;
        let counting = sampled.chunk_by(|a, b| a.slot == b.slot).count() * stride;
        if (sampled.len() * stride) as f64 > MAX_PAIRS || !pays(counting as f64) {
            return Ok(None);
        }
        // A pair that is missed changes at most one row of the result.
        let budget = (1.0 - options.scope.recall) * counting.min(options.n) as f64 / stride as f64;
        let near_seeds = contest.near_seeds(data, &sampled, budget)?;

        let (all, threads) =
            (Mutex::new(Vec::new()), options.work.thread_count(eligible.len().div_ceil(TILE_ROWS))?);
        let lists = Vec::from_iter(data.lists_in(eligible));
        progress.begin("comparing", eligible.len());
        share_out(&mut vec![(); threads], lists.chunks(LISTS_TOGETHER), |(), lists: &[ListId]| {
            let mut winners = Vec::new();
            for &list in lists {
                let [seeds, negatives] =
                    [(&seeds, near_seeds), (negatives, negatives.len().div_ceil(NEGATIVES_PER_NEAR))]
                        .map(|(examples, count)| examples.groups(&examples.nearest(list, count)));
                contest.hold(&data.slots_in(eligible, list), (&seeds, &negatives), &mut winners)?;
            }
            contest.confirm(&mut winners)?;
            let (ids, all) = (data.rows.ids(), &mut *all.lock().unwrap_or_else(PoisonError::into_inner));
            reserve(all, winners.len())?;
            let pair =
                |Winner { slot, seed, cost }| Pair { seed, cost: ordered(cost + 0.0), id: ids.get(slot) };
            all.extend(winners.into_iter().map(pair));
            progress.advance(lists.iter().map(|list| eligible.counts()[list.index()] as usize).sum())
        })?;
        let mut all = all.into_inner().unwrap_or_else(PoisonError::into_inner);
        all.sort_unstable();
        Ok(Some(Self(all)))
    }

    /// A seed's rows within `target`.
    pub(super) fn of_seed(&self, data: &Data, seed: u32, target: Target) -> Neighbors {
        let own = self.0[self.0.partition_point(|pair| pair.seed < seed)..].iter().take(target.k);
        let own = own.take_while(|pair| pair.seed == seed && from_ordered(pair.cost) <= target.radius);
        let (ids, scores): (Vec<_>, _) =
            own.map(|pair| (pair.id, data.space.settings.flip(from_ordered(pair.cost)))).unzip();
        Neighbors { found: NeighborIds { k: ids.len(), ids, ..Neighbors::none().found }, scores }
    }
}

/// One of the eligible rows in `stride`.
fn sample(data: &Data, eligible: &SlotSet, stride: usize) -> Vec<Slot> {
    let (mut sample, mut skipped) = (Vec::new(), 0);
    for list in data.lists.ids() {
        let count = eligible.counts()[list.index()] as usize;
        if skipped < count {
            sample.extend(data.slots_in(eligible, list).into_iter().skip(skipped).step_by(stride));
        }
        skipped = (skipped + stride - count % stride) % stride;
    }
    sample
}

struct Contest<'a> {
    seeds: &'a Examples<'a>,
    negatives: &'a Examples<'a>,
    progress: &'a Progress,
}

impl Contest<'_> {
    /// Appends the `winners` of each row among some seeds and negatives, row by row.
    fn hold(
        &self,
        slots: &[Slot],
        (seeds, negatives): (&[Group], &[Group]),
        winners: &mut Vec<Winner>,
    ) -> Result<()> {
        for slots in slots.chunks(TILE_ROWS) {
            let mut tile = self.negatives.tile(Slot::numbers(slots));
            self.negatives.contenders(&mut tile, negatives, true);
            let mut near = self.seeds.contenders(&mut tile, seeds, false);
            near.sort_unstable_by_key(|each| each.row);
            reserve(winners, near.len())?;
            let winner = |each: Contender| Winner {
                slot: slots[each.row],
                seed: each.example,
                cost: self.seeds.cost(&tile, each),
            };
            winners.extend(near.into_iter().map(winner));
            self.progress.check()?;
        }
        Ok(())
    }

    /// Leaves those `winners` that beat every negative.
    fn confirm(&self, winners: &mut Vec<Winner>) -> Result<()> {
        let mut rows = winners.chunk_by_mut(|a, b| a.slot == b.slot).peekable();
        while rows.peek().is_some() {
            let tile = Vec::from_iter(rows.by_ref().take(TILE_ROWS));
            let bars = self.negatives.lowest_costs(&Vec::from_iter(tile.iter().map(|row| row[0].slot.0)));
            for (row, bar) in tile.into_iter().zip(bars) {
                row.iter_mut().filter(|winner| winner.cost >= bar).for_each(|loser| loser.cost = f32::NAN);
            }
            self.progress.check()?;
        }
        winners.retain(|winner| !winner.cost.is_nan());
        Ok(())
    }

    /// How many of the seeds nearest to its list a row has to meet, if a `budget` of the `sampled` winners may be missed.
    fn near_seeds(&self, data: &Data, sampled: &[Winner], budget: f64) -> Result<usize> {
        // One standard error is kept in reserve.
        let (left_out, mut ranks) = ((budget - budget.sqrt()) as usize, Vec::new());
        if left_out == 0 {
            return Ok(self.seeds.len());
        }
        for row in sampled.chunk_by(|a, b| a.slot == b.slot) {
            let mut rank_of = vec![0; self.seeds.len()];
            let nearest = self.seeds.nearest(data.lists.list_of(row[0].slot), self.seeds.len());
            nearest.into_iter().enumerate().for_each(|(rank, seed)| rank_of[seed as usize] = rank);
            ranks.extend(row.iter().map(|winner| rank_of[winner.seed as usize]));
            self.progress.check()?;
        }
        ranks.sort_unstable();
        Ok(ranks.iter().rev().nth(left_out - 1).map_or(self.seeds.len(), |rank| rank + 1))
    }
}
