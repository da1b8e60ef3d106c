//! Trying queries with chosen search parameters, against exact search.

use bbc_collector::internal::Sorter;
use bbc_rerank::internal::{Output, Target};
use bbc_storage::internal::{Column, Slot};

use crate::api::{Progress, Result};
use crate::data::{Data, Location};
use crate::recall::SearchParams;
use crate::search::{self, Found, GroupPool, Plan, Probing, Query, Request, Task};

/// The working memory of the searches. A build from file to file is to need little.
const MEMORY: usize = 300 << 20;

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

/// A query's true neighbours, best first: their costs and slots.
pub(super) type Truth = Vec<(f32, Slot)>;

impl QuerySet<'_> {
    /// The truth of each query, as deep as `depth` says. That must not rise with the query's number.
    pub(super) fn truths(&self, depth: impl Fn(usize) -> usize) -> Result<Vec<Truth>> {
        let mut truths = vec![Truth::new(); self.queries.len() / self.data.dim()];
        self.progress.begin("searching exactly", truths.len());
        // One more row shows whether the last has ties, and another may be the query's own.
        let request = self.request((depth(0) + 2).min(self.data.len()), Plan::Exact);
        let task = |(number, truth)| TruthTask { set: self, number, depth: depth(number) + 1, truth };
        let mut tasks: Vec<_> = truths.iter_mut().enumerate().map(task).collect();
        // Every thread gets its share of the deep ones. The search reckons with all being that deep.
        tasks.sort_by_key(|task| task.number % self.threads);
        let overstated = request.target.k * tasks.len() / tasks.iter().map(|task| task.depth).sum::<usize>();
        search::run(
            &request,
            &GroupPool::default(),
            tasks.into_iter(),
            (self.threads, (overstated + 1) * MEMORY),
        )?;
        Ok(truths)
    }

    /// The outcomes of each trial, which must come by rising k.
    pub(super) fn run(
        &self,
        stage: &'static str,
        truths: &[Truth],
        trials: &[Trial],
    ) -> Result<Vec<Vec<Outcome>>> {
        self.progress.begin(stage, trials.len());
        let (pool, mut all) = (GroupPool::keeping_all(), Vec::<Vec<Outcome>>::new());
        for trials in trials.chunk_by(|a, b| a.k == b.k) {
            let (k, count) = (trials[0].k, trials[0].queries.min(truths.len()));
            let top: Vec<_> = truths[..count].iter().map(|truth| Top::new(truth, k)).collect();
            for &Trial { params, queries, is_ascent, .. } in trials {
                let mut outcomes = all.last().filter(|_| is_ascent).cloned().unwrap_or_default();
                outcomes.resize(queries.min(count), Outcome { misses: 1.0, work: 0.0 });
                let open = outcomes
                    .iter_mut()
                    .zip(&top)
                    .enumerate()
                    .filter(|(_, (outcome, _))| outcome.misses > 0.0);
                let tasks: Vec<_> = open
                    .map(|(number, (outcome, top))| TrialTask { set: self, number, params, top, outcome })
                    .collect();
                let request = self.request(k, Plan::Cascade { params, probing: Probing::Forecast });
                search::run(&request, &pool, tasks.into_iter(), (self.threads, MEMORY))?;
                all.push(outcomes);
                self.progress.advance(1)?;
            }
        }
        Ok(all)
    }

    fn request(&self, k: usize, plan: Plan) -> Request<'_> {
        let Self { data, progress, .. } = *self;
        Request {
            data,
            eligible: &data.live,
            target: Target::top(k),
            plan,
            output: Output::Ids,
            progress,
            timed: false,
        }
    }

    fn vector(&self, number: usize) -> &[f32] {
        &self.queries[number * self.data.dim()..][..self.data.dim()]
    }
}

struct TruthTask<'a> {
    set: &'a QuerySet<'a>,
    number: usize,
    depth: usize,
    truth: &'a mut Truth,
}

impl Task for TruthTask<'_> {
    fn vector(&self) -> &[f32] {
        self.set.vector(self.number)
    }

    fn adjust(&self, query: &mut Query) {
        query.depth = query.depth.min(self.depth + 1);
    }

    fn finish(&mut self, request: &Request<'_>, _: &mut Query, found: &mut Found) -> Result<()> {
        let own = self.set.own_locations.get(self.number).map(|own| own.slot);
        found.scored.keep_best(self.depth + 1, |slot| slot);
        let (mut sorter, slots) =
            (Sorter::default(), Vec::from_iter(found.scored.labels.iter().map(|&slot| slot.into())));
        let ranked = sorter.sort(&found.scored.scores, &slots).map(|(cost, slot)| (cost, Slot(slot as u32)));
        self.truth.reserve_exact(self.depth);
        self.truth.extend(ranked.filter(|&(_, slot)| Some(slot) != own).take(self.depth));
        request.progress.advance(1)
    }
}

/// The rows that count as hits at one k: the true top k, and those that tie with the last of them.
struct Top {
    /// In rising order.
    slots: Vec<Slot>,
    /// The cost of the last, if ties may go on beyond `slots`.
    open_tie: Option<f32>,
}

impl Top {
    fn new(truth: &Truth, k: usize) -> Self {
        let kth = truth[k - 1].0;
        let hits = truth.partition_point(|&(cost, _)| cost <= kth);
        let mut slots: Vec<_> = truth[..hits].iter().map(|&(_, slot)| slot).collect();
        slots.sort_unstable();
        Self { slots, open_tie: (hits == truth.len()).then_some(kth) }
    }
}

struct TrialTask<'a> {
    set: &'a QuerySet<'a>,
    number: usize,
    params: SearchParams,
    top: &'a Top,
    outcome: &'a mut Outcome,
}

impl Task for TrialTask<'_> {
    fn vector(&self) -> &[f32] {
        self.set.vector(self.number)
    }

    fn adjust(&self, query: &mut Query) {
        query.left_out = self.set.own_locations.get(self.number).copied();
    }

    fn finish(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        let (data, k) = (request.data, request.target.k);
        let (work, slots) = (work(data, query, self.params, k), found.best_slots(data, k));
        let false_positives = difference(slots, &self.top.slots);
        let mut hits = slots.len() - false_positives.len();
        if let Some(kth) = self.top.open_tie {
            let mut costs = Vec::new();
            query.rerank(data, &false_positives, &mut costs);
            hits += costs.iter().filter(|&&cost| cost <= kth).count();
        }
        *self.outcome = Outcome { misses: (k - hits) as f64 / k as f64, work };
        Ok(())
    }
}

/// Those of `slots` that are not among `others`. Both rise.
fn difference(slots: &[Slot], others: &[Slot]) -> Vec<Slot> {
    let (mut only, mut count, mut at, mut other) = (slots.to_vec(), 0, 0, 0);
    while at < slots.len() && other < others.len() {
        let (a, b) = (slots[at], others[other]);
        only[count] = a;
        (count, at, other) =
            (count + usize::from(a < b), at + usize::from(a <= b), other + usize::from(b <= a));
    }
    only.truncate(count);
    only.extend(&slots[at..]);
    only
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
