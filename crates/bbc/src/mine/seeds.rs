//! Searching one index for some seeds.
//!
//! With negatives, only some of a seed's rows count, and they thin out with the depth. So the seed is searched ever deeper, until
//! it has enough of them, or the outer half of its result has next to none.
//!
//! Seeds that overlap need a higher recall each, since they share their near rows and not their misses.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bbc_storage::internal::SlotSet;

use super::negatives::Negatives;
use super::pairs::Pairs;
use crate::api::{MAX_MAGNITUDE, MineOptions, Neighbors, Result, Vectors};
use crate::data::Data;
use crate::search::{self, Found, Query, Request, Resources, ScratchPool, Sink, Target, check_recall};

/// The working memory of the searches. With the places of a million rows, it stays under 1 GB.
const MEMORY: usize = 500 << 20;
/// A seed that has no row within this depth is taken to have none.
const MIN_DRY_DEPTH: usize = 1024;
/// Each search of a seed goes so many times as deep as the one before, so that all before the last cost half of it.
const DEEPENING: usize = 3;

/// Takes a seed's position among those that are being searched, and its rows.
type Take<'a> = &'a (dyn Fn(usize, Neighbors) -> Result<()> + Sync);

pub(super) struct SeedSearch<'a> {
    rows: (&'a Data, &'a SlotSet),
    scratch: &'a ScratchPool,
    seeds: Vectors<'a>,
    options: &'a MineOptions,
    negatives: Option<Negatives<'a>>,
    /// With these, nothing is left to search for.
    pairs: Option<Pairs>,
    /// The depth that was enough for half of the seeds that were last searched, and the rows that those were to find.
    usual: [AtomicUsize; 2],
}

impl<'a> SeedSearch<'a> {
    pub(super) fn new(
        rows: (&'a Data, &'a SlotSet),
        scratch: &'a ScratchPool,
        seeds: Vectors<'a>,
        options: &'a MineOptions,
    ) -> Result<Self> {
        check_recall(options.scope.recall)?;
        seeds.check(rows.0.dim(), MAX_MAGNITUDE, 0)?;
        let negatives =
            options.avoid.as_ref().map(|(values, dim)| Negatives::new(rows.0, Vectors::new(values, *dim)?));
        let usual = [MIN_DRY_DEPTH, MIN_DRY_DEPTH].map(AtomicUsize::new);
        let negatives = negatives.transpose()?.flatten();
        let pairs =
            negatives.as_ref().map(|negatives| Pairs::find(rows, (seeds, &negatives.examples), options));
        Ok(Self { rows, scratch, seeds, options, pairs: pairs.transpose()?.flatten(), negatives, usual })
    }

    /// Searches for the seeds with these `numbers`.
    pub(super) fn search(&self, numbers: &[u32], target: Target, recall: f64, take: Take<'_>) -> Result<()> {
        if let Some(pairs) = &self.pairs {
            return numbers
                .iter()
                .enumerate()
                .try_for_each(|(at, &seed)| take(at, pairs.of_seed(self.rows.0, seed, target)));
        }
        let ([usual, found_there], work) =
            (self.usual.each_ref().map(|value| value.load(Relaxed)), &self.options.work);
        let mut depth = if self.negatives.is_some() {
            usual.min((usual * target.k).div_ceil(found_there))
        } else {
            target.k
        };
        let mut left = Vec::from_iter((0..numbers.len()).map(|position| (position, false)));
        while !left.is_empty() {
            let (searched, before) = (Target { k: depth.min(self.rows.1.len()), ..target }, left.len());
            let request = Request::with_scores(self.rows, searched, recall, &work.progress);
            let sinks = left.iter_mut().map(|(position, is_done)| {
                let vector = &self.seeds.values()[numbers[*position] as usize * self.seeds.dim()..]
                    [..self.seeds.dim()];
                SeedSink {
                    vector,
                    negatives: self.negatives.as_ref(),
                    wanted: target,
                    misses: 1.0 - recall,
                    take,
                    position: *position,
                    is_done,
                }
            });
            search::run(&request, self.scratch, sinks, Resources::new(work, before, searched.k, MEMORY)?)?;
            left.retain(|&(_, is_done)| !is_done);
            if 2 * before > numbers.len() {
                self.usual[0].store(searched.k, Relaxed);
                self.usual[1].store(target.k.min(searched.k), Relaxed);
            }
            depth = depth.saturating_mul(DEEPENING);
        }
        Ok(())
    }
}

struct SeedSink<'a> {
    vector: &'a [f32],
    negatives: Option<&'a Negatives<'a>>,
    wanted: Target,
    /// The share of the rows that may be missed.
    misses: f64,
    take: Take<'a>,
    position: usize,
    is_done: &'a mut bool,
}

impl Sink for SeedSink<'_> {
    fn vector(&self) -> &[f32] {
        self.vector
    }

    fn take(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        if let Some(negatives) = self.negatives {
            let (rows, Target { k: depth, radius }) = (found.scored(), request.target);
            // Beyond the k-th, a search has only some of the rows.
            let last = rows.kth_smallest(depth).unwrap_or(radius).min(radius);
            rows.drop_above(last);
            let (is_all, middle) = (
                rows.count() < depth || depth == request.eligible.len(),
                rows.kth_smallest(depth.div_ceil(2)),
            );
            negatives.strike_from(rows, request.progress)?;
            let outer = rows.scores.iter().filter(|&&cost| Some(cost) > middle).count();
            let is_dry = depth >= MIN_DRY_DEPTH
                && (2 * outer) as f64 <= self.misses * rows.count() as f64
                && self.misses > 0.0;
            if !(is_all || is_dry || rows.count() >= self.wanted.k) {
                return Ok(());
            }
        }
        *self.is_done = true;
        (self.take)(self.position, found.within_target(&Request { target: self.wanted, ..*request }, query)?)
    }
}
