//! Trying queries with chosen search parameters, against exact search.

use std::sync::{Mutex, PoisonError};

use bbc_collector::internal::Sorter;
use bbc_rerank::internal::{Output, Target};
use bbc_storage::internal::{Column, Slot, SlotSet};

use crate::api::{Progress, Result};
use crate::data::{Data, Location};
use crate::recall::SearchParams;
use crate::search::{Found, Group, Plan, Probing, Query, Request};
use crate::threads::share_out;

/// The queries whose exact search shares the reading of the rows.
const GROUP: usize = 32;

/// A search to try on the first `queries` queries.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trial {
    pub(super) k: usize,
    pub(super) params: SearchParams,
    pub(super) queries: usize,
    /// Whether it only raises the parameters of the trial before it, so that a query without misses there has none here.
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
pub(super) struct QuerySet<'a> {
    pub(super) data: &'a Data,
    pub(super) queries: &'a [f32],
    /// Where each query is a row of the index, that row, to leave out.
    pub(super) own_locations: &'a [Location],
    pub(super) threads: usize,
    pub(super) progress: &'a Progress,
}

impl QuerySet<'_> {
    /// The outcomes of each trial, which must come by rising k.
    pub(super) fn run(&self, stage: &'static str, trials: &[Trial]) -> Result<Vec<Vec<Outcome>>> {
        let (data, dim) = (self.data, self.data.dim());
        let count = trials.iter().map(|trial| trial.queries).max().unwrap_or(0).min(self.queries.len() / dim);
        self.progress.begin(stage, count);
        let trials_of =
            |query: usize| trials.iter().enumerate().filter(move |(_, trial)| query < trial.queries);
        let blank = |trial: &Trial| vec![Outcome::default(); trial.queries.min(count)];
        let outcomes = Mutex::new(trials.iter().map(blank).collect::<Vec<_>>());

        share_out(self.threads, self.queries[..count * dim].chunks(GROUP * dim).enumerate(), |groups| {
            let (mut evaluator, mut group) = (Evaluator::new(self), Group::default());
            for (number, vectors) in groups {
                let deepest = trials_of(number * GROUP).map(|(_, trial)| trial.k).max().unwrap_or(1);
                let mut numbered = (number * GROUP..).zip(vectors.chunks_exact(dim));
                let exact = self.request(&data.live, deepest + 1, Plan::Exact);
                group.search(&exact, vectors, |_, truth| {
                    let (query, vector) = numbered.next().expect("one result for each query");
                    evaluator.start(truth, self.own_locations.get(query).copied());
                    let mut outcome = Outcome { misses: 1.0, work: 0.0 };
                    for (at, trial) in trials_of(query) {
                        if !trial.is_ascent || outcome.misses > 0.0 {
                            outcome = evaluator.try_one(vector, trial)?;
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
        let Self { data, progress, .. } = *self;
        Request { data, eligible, target: Target::top(k), plan, output: Output::Ids, progress, timed: false }
    }
}

/// One thread's memory for trying a query after another.
struct Evaluator<'a> {
    set: &'a QuerySet<'a>,
    /// All rows but `own`.
    eligible: SlotSet,
    own: Option<Location>,
    /// The true neighbours' slots and costs, best first.
    ranked: Vec<(u32, f32)>,
    /// One bit for each slot, set for the first `marked` of `ranked`.
    is_true: Vec<u64>,
    marked: usize,
    group: Group,
    sorter: Sorter,
    false_positives: Vec<u32>,
    false_costs: Vec<f32>,
}

impl<'a> Evaluator<'a> {
    fn new(set: &'a QuerySet<'a>) -> Self {
        Self {
            set,
            eligible: set.data.live.clone(),
            own: None,
            ranked: Vec::new(),
            is_true: vec![0; set.data.rows.slots().div_ceil(64)],
            marked: 0,
            group: Group::default(),
            sorter: Sorter::default(),
            false_positives: Vec::new(),
            false_costs: Vec::new(),
        }
    }

    fn start(&mut self, truth: &Found, own: Option<Location>) {
        self.ranked.drain(..).for_each(|(slot, _)| self.is_true[slot as usize / 64] = 0);
        self.own.inspect(|last| self.eligible.insert(last.slot, last.list.index()));
        own.inspect(|own| self.eligible.remove(own.slot, own.list.index()));
        (self.own, self.marked) = (own, 0);
        let slots: Vec<_> = truth.scored.labels.iter().map(|&slot| slot.into()).collect();
        let ranked = self.sorter.sort(&truth.scored.scores, &slots).map(|(cost, slot)| (slot as u32, cost));
        self.ranked.extend(ranked.filter(|&(slot, _)| own.is_none_or(|own| own.slot != Slot(slot))));
    }

    /// A found row is a miss if it is not in the true top k and does not tie with the last of those.
    fn try_one(&mut self, vector: &[f32], &Trial { k, params, .. }: &Trial) -> Result<Outcome> {
        let Self { set, ranked, is_true, false_positives, false_costs, .. } = self;
        ranked[self.marked..k].iter().for_each(|&(slot, _)| is_true[slot as usize / 64] |= 1 << (slot % 64));
        self.marked = k;
        let data = set.data;
        let mut outcome = Outcome::default();
        let evaluate = |query: &mut Query, found: &mut Found| {
            let work = work(data, query, params, k);
            found.keep_best(k, data.rows.ids());
            false_positives.clear();
            false_costs.clear();
            let all = found.accepted.iter().chain(&found.scored.labels);
            false_positives.extend(all.filter(|&&slot| is_true[slot as usize / 64] >> (slot % 64) & 1 == 0));
            query.rerank(data, Slot::from_numbers(false_positives), false_costs);
            let misses = false_costs.iter().filter(|&&cost| cost > ranked[k - 1].1).count();
            outcome = Outcome { misses: misses as f64 / k as f64, work };
            Ok(())
        };
        let request = set.request(&self.eligible, k, Plan::Cascade { params, probing: Probing::Forecast });
        self.group.search(&request, vector, evaluate)?;
        Ok(outcome)
    }
}

fn work(data: &Data, query: &Query, params: SearchParams, k: usize) -> f64 {
    /// Going to a row costs about as much as reading this many more bytes.
    const JUMP: usize = 100;
    let (width, stats) = (|column| data.rows.widths().of(column), query.stats);
    let sketched_rows = 16 * params.candidate_lists(k as f64).min(data.lists.len());
    let bytes = (stats.scanned + sketched_rows) * (width(Column::Codes) + 4)
        + stats.lists * (8 * data.dim() + 10 * JUMP)
        + stats.refined * (width(Column::Fine) + JUMP)
        + stats.reranked * (width(Column::Vectors) + JUMP);
    bytes as f64
}
