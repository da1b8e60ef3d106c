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

/// Rows, with a cost for each or for none.
#[derive(Debug, Default)]
pub struct Scored {
    /// The rows.
    pub rows: Vec<u32>,
    /// Their costs.
    pub costs: Vec<f32>,
}

impl Scored {
    fn set_rows(&mut self, rows: &[u32]) {
        self.rows.reserve_exact(rows.len());
        self.rows.extend_from_slice(rows);
    }
}

/// Where a query's candidates have ended up.
#[derive(Debug, Default)]
pub struct Outcome {
    parts: [Scored; 3],
}

/// The rows that are to be judged by their exact costs.
const TO_RERANK: usize = 0;
/// Those that are in the result by their estimates alone.
const ACCEPTED: usize = 1;
/// Those that are to be judged by estimates that are good enough as approximate scores.
const ESTIMATED: usize = 2;

impl Outcome {
    /// The rows whose exact costs the caller is to fill in.
    #[inline]
    pub fn to_score(&mut self, output: Output) -> &mut [Scored] {
        &mut self.parts[..if output == Output::Ids { ACCEPTED } else { ESTIMATED }]
    }

    /// The result: the rows that have no costs, and then the best of those that have.
    pub fn parts(&self) -> &[Scored] {
        &self.parts
    }

    fn clear(&mut self) {
        for scored in &mut self.parts {
            scored.rows.clear();
            scored.costs.clear();
        }
    }

    /// The memory held for rows, without their costs.
    pub fn row_bytes(&self) -> usize {
        self.parts.iter().map(|scored| 4 * scored.rows.capacity()).sum()
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.parts().iter().map(|scored| 4 * (scored.rows.capacity() + scored.costs.capacity())).sum()
    }
}

/// One query's candidates, or those from a part of its lists: threads can then work on one query together. Only the
/// thresholds look at all parts.
///
/// The steps are `start`; for each round `begin_round`, for each list `to_extend` and `end_run`, and `threshold`;
/// `split`; and if it refines, `to_refine`, `threshold` again and `split_refined`.
#[derive(Debug)]
pub struct Cascade<Source> {
    simd: Simd,
    settings: CascadeSettings,
    candidates: Candidates,
    /// A run is the candidates from one list. This has what the caller needs in order to refine each.
    sources: Vec<Source>,
    /// Where each run starts, and the last ends.
    bounds: Vec<u32>,
    /// The runs before this round.
    earlier_runs: usize,
    accepted: usize,
}

impl<Source> Default for Cascade<Source> {
    fn default() -> Self {
        let (simd, settings, candidates) = Default::default();
        Self {
            simd,
            settings,
            candidates,
            sources: Vec::new(),
            bounds: vec![0],
            earlier_runs: 0,
            accepted: 0,
        }
    }
}

impl<Source> Cascade<Source> {
    /// Begins a query.
    pub fn start(&mut self, settings: CascadeSettings) {
        (self.settings, self.earlier_runs, self.accepted) = (settings, 0, 0);
        self.candidates.clear();
        self.sources.clear();
        self.bounds.truncate(1);
    }

    /// Begins a round. If it `repeats` the last, the candidates of that are dropped.
    pub fn begin_round(&mut self, repeats: bool) {
        if repeats {
            self.sources.truncate(self.earlier_runs);
            self.bounds.truncate(self.earlier_runs + 1);
            self.candidates.resize(self.bounds[self.earlier_runs] as usize);
        }
        self.earlier_runs = self.sources.len();
    }

    /// The candidates, for a scan to append to. It may leave out the rows that will lie more than the reject margin
    /// above the next threshold.
    #[inline]
    pub fn to_extend(&mut self) -> &mut Candidates {
        &mut self.candidates
    }

    /// Makes a run of the candidates that have been appended, and returns the bytes that it takes.
    #[inline]
    pub fn end_run(&mut self, source: Source) -> usize {
        let added = self.candidates.len() - self.bounds[self.sources.len()] as usize;
        if added == 0 {
            return 0;
        }
        self.sources.push(source);
        self.bounds.push(self.candidates.len() as u32);
        added * Candidates::ROW_BYTES + size_of::<(Source, u32)>()
    }

    /// The k-th smallest estimate of a query's parts, counting the accepted rows as smaller than all; or the
    /// radius if that is lower.
    pub fn threshold<'a>(parts: impl Iterator<Item = &'a Self> + Clone, selector: &mut Selector) -> f32
    where
        Source: 'a,
    {
        let Target { k, radius } = parts.clone().next().map(|part| part.settings.target).unwrap_or_default();
        let accepted: usize = parts.clone().map(|part| part.accepted).sum();
        let kth = selector.kth_of_parts(parts.map(|part| &part.candidates.estimates[..]), k - accepted);
        kth.unwrap_or(f32::INFINITY).min(radius)
    }

    /// Ends the scan, and begins `outcome`.
    pub fn split(&mut self, threshold: f32, outcome: &mut Outcome) {
        let CascadeSettings { output, margins, refines, .. } = self.settings;
        // With exact scores, accepting early saves only the refining.
        let saves = refines || output == Output::Ids;
        let below = if saves { self.settings.accept_margin(margins.accept) } else { f32::INFINITY };
        let band = Band { threshold, below, above: margins.reject };
        outcome.clear();
        split_band(
            self.simd,
            &mut self.candidates,
            band,
            &mut outcome.parts[ACCEPTED].rows,
            &mut self.bounds,
        );
        self.accepted = outcome.parts[ACCEPTED].rows.len();
        if !refines {
            outcome.parts[TO_RERANK].set_rows(&self.candidates.rows);
        }
    }

    /// The number of each run that still has candidates, its source, and their places.
    #[inline]
    pub fn runs(&self) -> impl Iterator<Item = (usize, &Source, Range<usize>)> {
        let spans = self.bounds.windows(2).map(|bounds| bounds[0] as usize..bounds[1] as usize);
        let runs = self.sources.iter().zip(spans).enumerate();
        runs.filter(|(_, (_, span))| !span.is_empty()).map(|(number, (source, span))| (number, source, span))
    }

    /// The sources of all runs, and the candidates.
    #[inline]
    pub fn band(&self) -> (&[Source], &Candidates) {
        (&self.sources, &self.candidates)
    }

    /// The same, for the caller to improve the estimates and deviations.
    #[inline]
    pub fn to_refine(&mut self) -> (&[Source], &mut Candidates) {
        (&self.sources, &mut self.candidates)
    }

    /// Completes `outcome` from the refined band, and its new threshold.
    pub fn split_refined(&mut self, threshold: f32, outcome: &mut Outcome) {
        let CascadeSettings { output, margins, min_cost, .. } = self.settings;
        let below =
            if output == Output::Ids { self.settings.accept_margin(margins.refined) } else { f32::INFINITY };
        let band = Band { threshold, below, above: margins.refined };
        split_band(self.simd, &mut self.candidates, band, &mut outcome.parts[ACCEPTED].rows, &mut []);
        if output == Output::Approximate {
            keep_good_estimates(&mut self.candidates, band, min_cost, &mut outcome.parts[ESTIMATED]);
        }
        outcome.parts[TO_RERANK].set_rows(&self.candidates.rows);
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.candidates.capacity_bytes() + self.sources.capacity() * size_of::<(Source, u32)>()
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
