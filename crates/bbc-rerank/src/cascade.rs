//! The default re-ranking: from scanned estimates, through refined ones, to the few rows that need an exact cost.
//!
//! A row well within the threshold is accepted, and one well beyond it is rejected. The band between them is
//! refined, and split again. The cascade says which rows it needs and never reads one, so that its caller can read
//! them for many queries at once.

use std::ops::Range;

use bbc_collector::internal::Selector;
use bbc_simd::Simd;
use bbc_simd::internal::{Band, Candidates, split_band};

/// An approximate score is replaced by the exact one if its deviation is above this share of the threshold.
/// The mean of a normal error's size is 0.8 deviations, which keeps it under the promised 1%.
const MAX_RELATIVE_DEVIATION: f32 = 0.011;

/// What a search returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Output {
    /// Rows with their exact costs.
    #[default]
    Exact,
    /// Rows with estimates of their costs.
    Approximate,
    /// Rows alone.
    Ids,
}

/// The best `k` rows among those that cost at most `radius`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target {
    /// At most the rows that there are.
    pub k: usize,
    /// It may be infinite.
    pub radius: f32,
}

impl Target {
    /// The best `k` rows, whatever they cost.
    pub fn top(k: usize) -> Self {
        Self { k, radius: f32::INFINITY }
    }
}

/// The widths of the bands, in standard deviations of an estimate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Margins {
    /// A scanned estimate that is further above the threshold is rejected.
    pub reject: f32,
    /// A scanned estimate that is further below the threshold is accepted.
    pub accept: f32,
    /// Both of these for a refined estimate.
    pub refined: f32,
}

/// What all cascades of a search share.
#[derive(Clone, Copy, Debug, Default)]
pub struct CascadeSettings {
    /// The rows wanted.
    pub target: Target,
    /// What is wanted of them.
    pub output: Output,
    /// The margins.
    pub margins: Margins,
    /// Whether there is a step between the scanned estimates and the exact costs.
    pub refines: bool,
    /// No true cost is lower.
    pub min_cost: f32,
}

impl CascadeSettings {
    /// `margin`, if rows may be accepted at all. Approximate scores need every row refined, and within a radius no
    /// row is accepted without its cost.
    fn accept_margin(&self, margin: f32) -> f32 {
        let may_accept = self.output != Output::Approximate && self.target.radius == f32::INFINITY;
        if may_accept { margin } else { f32::INFINITY }
    }
}

/// The candidates that one scan of a list added.
#[derive(Clone, Debug)]
pub struct Run<Source> {
    /// What the caller needs in order to refine them.
    pub source: Source,
    /// Their places among the candidates.
    pub span: Range<usize>,
}

/// Rows, with a cost for each or for none.
#[derive(Debug, Default)]
pub struct Scored {
    /// The rows.
    pub rows: Vec<u32>,
    /// Their costs.
    pub costs: Vec<f32>,
}

/// Where a query's candidates have ended up.
#[derive(Debug, Default)]
pub struct Outcome {
    /// In the result, by their estimates alone.
    accepted: Scored,
    /// To be judged by their exact costs.
    to_rerank: Scored,
    /// To be judged by estimates that are good enough as approximate scores.
    estimated: Scored,
}

impl Outcome {
    /// The rows whose exact costs the caller is to fill in.
    pub fn to_score(&mut self, output: Output) -> impl Iterator<Item = &mut Scored> {
        [&mut self.to_rerank, &mut self.accepted].into_iter().take(if output == Output::Ids { 1 } else { 2 })
    }

    /// The result: the rows that have no costs, and then the best of those that have.
    pub fn parts(&self) -> [&Scored; 3] {
        [&self.accepted, &self.to_rerank, &self.estimated]
    }

    fn clear(&mut self) {
        for scored in [&mut self.accepted, &mut self.to_rerank, &mut self.estimated] {
            scored.rows.clear();
            scored.costs.clear();
        }
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.parts().iter().map(|scored| 4 * (scored.rows.capacity() + scored.costs.capacity())).sum()
    }
}

/// Memory that cascades use in turn.
#[derive(Debug, Default)]
pub struct CascadeScratch {
    simd: Simd,
    selector: Selector,
    band: Candidates,
}

impl CascadeScratch {
    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.band.capacity_bytes() + self.selector.capacity_bytes()
    }
}

/// One query's candidates. Its steps are `start`; for each round `push` and then `tighten`; `split`; and if it
/// refines, `to_refine` and `split_refined`.
#[derive(Debug)]
pub struct Cascade<Source> {
    settings: CascadeSettings,
    threshold: f32,
    candidates: Candidates,
    runs: Vec<Run<Source>>,
}

impl<Source> Default for Cascade<Source> {
    fn default() -> Self {
        Self {
            settings: Default::default(),
            threshold: 0.0,
            candidates: Default::default(),
            runs: Vec::new(),
        }
    }
}

impl<Source> Cascade<Source> {
    /// Begins a query.
    pub fn start(&mut self, settings: CascadeSettings) {
        (self.settings, self.threshold) = (settings, settings.target.radius);
        self.candidates.clear();
        self.runs.clear();
    }

    /// The k-th smallest estimate as of the last round, or the radius if that is lower. Rows that are more than
    /// the reject margin above it need not be pushed.
    #[inline]
    pub fn threshold(&self) -> f32 {
        self.threshold
    }

    /// Takes the rows that `scan` appends.
    #[inline]
    pub fn push(&mut self, scan: impl FnOnce(&mut Candidates) -> Source) {
        let start = self.candidates.len();
        let source = scan(&mut self.candidates);
        if self.candidates.len() > start {
            self.runs.push(Run { source, span: start..self.candidates.len() });
        }
    }

    /// Ends a round, and returns the new threshold.
    pub fn tighten(&mut self, scratch: &mut CascadeScratch) -> f32 {
        let kth = scratch.selector.kth_smallest(&self.candidates.estimates, self.settings.target.k);
        self.threshold = self.threshold.min(kth.unwrap_or(f32::INFINITY));
        self.threshold
    }

    /// Ends the scan, and begins `outcome`. Runs are taken by rising `order`, which should follow their rows'
    /// addresses.
    pub fn split(
        &mut self,
        order: impl Fn(&Source) -> u32,
        outcome: &mut Outcome,
        scratch: &mut CascadeScratch,
    ) {
        let CascadeSettings { output, margins, refines, .. } = self.settings;
        // With exact scores, accepting early saves only the refining.
        let saves = refines || output == Output::Ids;
        let below = if saves { self.settings.accept_margin(margins.accept) } else { f32::INFINITY };
        let (band, kept) =
            (Band { threshold: self.threshold, below, above: margins.reject }, &mut scratch.band);
        outcome.clear();
        kept.clear();
        self.runs.sort_unstable_by_key(|run| order(&run.source));
        self.runs.retain_mut(|run| {
            let start = kept.len();
            split_band(
                scratch.simd,
                &self.candidates,
                run.span.clone(),
                band,
                &mut outcome.accepted.rows,
                kept,
            );
            run.span = start..kept.len();
            !run.span.is_empty()
        });
        if refines {
            std::mem::swap(&mut self.candidates, kept);
        } else {
            outcome.to_rerank.rows.extend_from_slice(&kept.rows);
        }
    }

    /// The band, whose estimates and deviations the caller is to improve.
    #[inline]
    pub fn to_refine(&mut self) -> (&[Run<Source>], &mut Candidates) {
        (&self.runs, &mut self.candidates)
    }

    /// Completes `outcome` from the refined band.
    pub fn split_refined(&self, outcome: &mut Outcome, scratch: &mut CascadeScratch) {
        let (CascadeSettings { target, output, margins, min_cost, .. }, refined) =
            (self.settings, &self.candidates);
        let kth = scratch.selector.kth_smallest(&refined.estimates, target.k - outcome.accepted.rows.len());
        let threshold = kth.unwrap_or(f32::INFINITY).min(target.radius);
        let below =
            if output == Output::Ids { self.settings.accept_margin(margins.refined) } else { f32::INFINITY };
        let (band, near) = (Band { threshold, below, above: margins.refined }, &mut scratch.band);
        near.clear();
        split_band(scratch.simd, refined, 0..refined.len(), band, &mut outcome.accepted.rows, near);
        if output == Output::Approximate {
            keep_good_estimates(near, band, min_cost, &mut outcome.estimated);
        }
        outcome.to_rerank.rows.extend_from_slice(&near.rows);
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.candidates.capacity_bytes() + self.runs.capacity() * size_of::<Run<Source>>()
    }
}

/// Moves the rows whose estimates can serve as their scores from `near` to `good`. Only `near.rows` stays valid.
fn keep_good_estimates(near: &mut Candidates, band: Band, min_cost: f32, good: &mut Scored) {
    let max_deviation = MAX_RELATIVE_DEVIATION * band.threshold.abs();
    good.rows.resize(near.len(), 0);
    good.costs.resize(near.len(), 0.0);
    let (mut kept, mut left) = (0, 0);
    for at in 0..near.len() {
        let (row, estimate, deviation) = (near.rows[at], near.estimates[at], near.deviations[at]);
        let is_good = (estimate + band.above * deviation < band.threshold) & (deviation <= max_deviation);
        (good.rows[kept], good.costs[kept], near.rows[left]) = (row, estimate.max(min_cost), row);
        (kept, left) = (kept + usize::from(is_good), left + usize::from(!is_good));
    }
    good.rows.truncate(kept);
    good.costs.truncate(kept);
    near.rows.truncate(left);
}
