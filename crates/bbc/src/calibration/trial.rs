//! Trying queries at chosen efforts, against exact search.

use std::sync::{Mutex, PoisonError};

use bbc_collector::internal::Sorter;

use crate::filter::Place;
use crate::rows::Column;
use crate::search::{Effort, Found, Goal, Group, Output, Plan, Probing, Query, Request};
use crate::slots::SlotSet;
use crate::threads::share_out;
use crate::{Index, Progress, Result};

/// The queries whose exact search shares the reading of the rows.
const GROUP: usize = 32;

/// A search to try on the first `queries` queries.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trial {
    pub(super) k: usize,
    pub(super) effort: Effort,
    pub(super) queries: usize,
    /// Whether it only adds effort to the trial before it, so that a query without misses there has none here.
    pub(super) is_ascent: bool,
}

/// How one query fared in one trial.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    /// The share of the true top k that was not found.
    pub(super) misses: f64,
    /// The bytes read, with an allowance for each jump. It stands in for time, which would not be repeatable.
    pub(super) work: f64,
}

/// The queries of a calibration.
pub(super) struct Bench<'a> {
    pub(super) index: &'a Index,
    pub(super) queries: &'a [f32],
    /// Where each query is a row of the index, that row, to leave out.
    pub(super) own_places: &'a [Place],
    pub(super) threads: usize,
    pub(super) progress: &'a Progress,
}

impl Bench<'_> {
    /// The outcomes of each trial, which must come by rising k.
    pub(super) fn run(&self, stage: &'static str, trials: &[Trial]) -> Result<Vec<Vec<Outcome>>> {
        let (index, dim) = (self.index, self.index.dim());
        let count = trials.iter().map(|trial| trial.queries).max().unwrap_or(0).min(self.queries.len() / dim);
        self.progress.begin(stage, count);
        let trials_of =
            |query: usize| trials.iter().enumerate().filter(move |(_, trial)| query < trial.queries);
        let blank = |trial: &Trial| vec![Outcome::default(); trial.queries.min(count)];
        let outcomes = Mutex::new(trials.iter().map(blank).collect::<Vec<_>>());

        share_out(self.threads, self.queries[..count * dim].chunks(GROUP * dim).enumerate(), |groups| {
            let (mut judge, mut group) = (Judge::new(self), Group::default());
            for (number, vectors) in groups {
                let deepest = trials_of(number * GROUP).map(|(_, trial)| trial.k).max().unwrap_or(1);
                let mut numbered = (number * GROUP..).zip(vectors.chunks_exact(dim));
                let exact = self.request(&index.live, deepest + 1, Plan::Exact);
                group.search(&exact, vectors, |_, truth| {
                    let (query, vector) = numbered.next().expect("one result for each query");
                    judge.start(truth, self.own_places.get(query).copied());
                    let mut outcome = Outcome { misses: 1.0, work: 0.0 };
                    for (at, trial) in trials_of(query) {
                        if !trial.is_ascent || outcome.misses > 0.0 {
                            outcome = judge.try_one(vector, trial)?;
                        }
                        outcomes.lock().unwrap_or_else(PoisonError::into_inner)[at][query] = outcome;
                    }
                    self.progress.advance(1)
                })?;
            }
            Ok(())
        })?;
        Ok(outcomes.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    fn request<'a>(&'a self, eligible: &'a SlotSet, k: usize, plan: Plan) -> Request<'a> {
        let Self { index, progress, .. } = *self;
        Request { index, eligible, goal: Goal::top(k), plan, output: Output::Ids, progress, timed: false }
    }
}

/// One thread's memory for trying a query after another.
struct Judge<'a> {
    bench: &'a Bench<'a>,
    /// All rows but `own`.
    eligible: SlotSet,
    own: Option<Place>,
    /// The true neighbours' slots and costs, best first.
    ranked: Vec<(u32, f32)>,
    /// One bit for each slot, set for the first `marked` of `ranked`.
    is_true: Vec<u64>,
    marked: usize,
    group: Group,
    sorter: Sorter,
    strays: Vec<u32>,
    stray_costs: Vec<f32>,
}

impl<'a> Judge<'a> {
    fn new(bench: &'a Bench<'a>) -> Self {
        Self {
            bench,
            eligible: bench.index.live.clone(),
            own: None,
            ranked: Vec::new(),
            is_true: vec![0; bench.index.rows.slots().div_ceil(64)],
            marked: 0,
            group: Group::default(),
            sorter: Sorter::default(),
            strays: Vec::new(),
            stray_costs: Vec::new(),
        }
    }

    fn start(&mut self, truth: &Found, own: Option<Place>) {
        self.ranked.drain(..).for_each(|(slot, _)| self.is_true[slot as usize / 64] = 0);
        self.own.inspect(|last| self.eligible.insert(last.slot, last.list));
        own.inspect(|own| self.eligible.remove(own.slot, own.list));
        (self.own, self.marked) = (own, 0);
        let slots: Vec<_> = truth.scored.labels.iter().map(|&slot| slot.into()).collect();
        let ranked = self.sorter.sort(&truth.scored.scores, &slots).map(|(cost, slot)| (slot as u32, cost));
        self.ranked.extend(ranked.filter(|&(slot, _)| own.is_none_or(|own| own.slot != slot)));
    }

    /// A found row is a miss if it is not in the true top k and does not tie with the last of those.
    fn try_one(&mut self, vector: &[f32], &Trial { k, effort, .. }: &Trial) -> Result<Outcome> {
        let Self { bench, ranked, is_true, strays, stray_costs, .. } = self;
        ranked[self.marked..k].iter().for_each(|&(slot, _)| is_true[slot as usize / 64] |= 1 << (slot % 64));
        self.marked = k;
        let index = bench.index;
        let mut outcome = Outcome::default();
        let judge = |query: &mut Query, found: &mut Found| {
            let work = work(index, query, effort, k);
            found.keep_best(k, index.rows.ids());
            strays.clear();
            stray_costs.clear();
            let all = found.certain.iter().chain(&found.scored.labels);
            strays.extend(all.filter(|&&slot| is_true[slot as usize / 64] >> (slot % 64) & 1 == 0));
            query.rerank(index, strays, stray_costs);
            let misses = stray_costs.iter().filter(|&&cost| cost > ranked[k - 1].1).count();
            outcome = Outcome { misses: misses as f64 / k as f64, work };
            Ok(())
        };
        let request = bench.request(&self.eligible, k, Plan::Cascade { effort, probing: Probing::Forecast });
        self.group.search(&request, vector, judge)?;
        Ok(outcome)
    }
}

fn work(index: &Index, query: &Query, effort: Effort, k: usize) -> f64 {
    /// Going to a row costs about as much as reading this many more bytes.
    const JUMP: usize = 100;
    let (width, stats) = (|column| index.rows.widths().of(column), query.stats);
    let sketched_rows = 16 * effort.lists_in_question(k as f64).min(index.nlist());
    let bytes = (stats.scanned + sketched_rows) * (width(Column::Codes) + 4)
        + stats.lists * (8 * index.dim() + 10 * JUMP)
        + stats.refined * (width(Column::Fine) + JUMP)
        + stats.reranked * (width(Column::Vectors) + JUMP);
    bytes as f64
}
