//! The default re-ranking: from scanned estimates, through refined ones, to the few rows that need an exact cost.
//!
//! A row well within the threshold is accepted, and one well beyond it is rejected. The band between them is
//! refined, and split again. The cascade says which rows it needs and never reads one, so that its caller can read
//! them for many queries at once.

pub(crate) mod margins;
pub(crate) mod outcome;

use std::ops::Range;

use bbc_collector::internal::Selector;
use bbc_simd::Simd;
use bbc_simd::internal::{Band, Candidates, count_at_most, split_band, vectorize};
use margins::{Edges, STRIP};
use outcome::{ACCEPTED, ESTIMATED, Outcome, Output, Scored, TO_RERANK};

/// An approximate score is replaced by the exact one if its deviation is above this share of the threshold.
/// The mean of a normal error's size is 0.8 deviations, which keeps it under the promised 1%.
const MAX_RELATIVE_DEVIATION: f32 = 0.011;

/// How far refined estimates can be trusted.
#[derive(Clone, Copy, Debug, Default)]
pub struct RefinedErrors {
    /// Their true errors are so many times their deviations.
    pub scale: f32,
    /// Rows within so many deviations of the threshold need their exact costs.
    pub margin: f32,
}

/// How refined rows become an outcome.
#[derive(Clone, Copy, Debug, Default)]
pub struct LastSplit {
    /// The k-th refined estimate, or the radius.
    pub threshold: f32,
    /// `None` if refining has given the rows their exact costs.
    pub refined: Option<RefinedErrors>,
    /// What is wanted of the rows.
    pub output: Output,
    /// No true cost is lower.
    pub min_cost: f32,
}

/// One of a few candidates that stand for all.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "as in `Candidates`")]
pub struct Witness {
    pub row: u32,
    pub estimate: f32,
    pub deviation: f32,
}

/// One query's candidates, or those from a part of its lists: threads can then work on one query together. Only
/// thresholds and counts look at all parts.
///
/// After `start`, each round is `begin_round`, and for each list `to_extend` and `end_run`. Once the threshold is
/// nearly final, `split` leaves the band. From then on, each round's `runs` are refined, until `finish`.
#[derive(Debug)]
pub struct Cascade<Source> {
    simd: Simd,
    candidates: Candidates,
    /// A run is the candidates from one list. This has what the caller needs in order to refine each.
    sources: Vec<Source>,
    /// Where each run starts, and the last ends.
    bounds: Vec<u32>,
    /// The runs before this round, and those that are refined.
    earlier_runs: usize,
    refined_runs: usize,
    accepted: Vec<u32>,
    /// As `bounds`, for the runs that there were at the split.
    accepted_bounds: Vec<u32>,
    /// For each refined row, a bit for each strip that it lay in, in the order of [`Edges`].
    strips: Vec<u8>,
}

impl<Source> Default for Cascade<Source> {
    fn default() -> Self {
        let (simd, candidates, sources, accepted, accepted_bounds, strips) = Default::default();
        let bounds = vec![0];
        Self {
            simd,
            candidates,
            sources,
            bounds,
            earlier_runs: 0,
            refined_runs: 0,
            accepted,
            accepted_bounds,
            strips,
        }
    }
}

impl<Source> Cascade<Source> {
    /// Begins a query.
    pub fn start(&mut self) {
        (self.earlier_runs, self.refined_runs) = (0, 0);
        self.candidates.clear();
        self.sources.clear();
        self.bounds.truncate(1);
        self.accepted.clear();
        self.accepted_bounds.clear();
        self.strips.clear();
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

    /// The candidates, for a scan to append to. It may leave out the rows that the split will reject, and after the
    /// split it must.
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

    /// The `k`-th smallest estimate of a query's parts, or infinity. The accepted rows count as smaller than all others,
    /// but never as the `k`-th.
    pub fn kth<'a>(parts: impl Iterator<Item = &'a Self> + Clone, k: usize, selector: &mut Selector) -> f32
    where
        Source: 'a,
    {
        let accepted: usize = parts.clone().map(|part| part.accepted.len()).sum();
        let estimates = parts.map(|part| &part.candidates.estimates[..]);
        selector.kth_of_parts(estimates, k.saturating_sub(accepted).max(1)).unwrap_or(f32::INFINITY)
    }

    /// The number of accepted rows.
    pub fn accepted(&self) -> usize {
        self.accepted.len()
    }

    /// Tells `visit` how many rows of each run are accepted or within `threshold`. `counts` is scratch.
    pub fn count_hits(&self, threshold: f32, counts: &mut Vec<u32>, mut visit: impl FnMut(&Source, u32)) {
        count_at_most(self.simd, &self.candidates.estimates, threshold, &self.bounds, counts);
        let accepted =
            self.accepted_bounds.windows(2).map(|ends| ends[1] - ends[0]).chain(std::iter::repeat(0));
        for ((source, ends), accepted) in self.sources.iter().zip(counts.windows(2)).zip(accepted) {
            visit(source, ends[1] - ends[0] + accepted);
        }
    }

    /// The rows that are accepted or within `threshold`.
    pub fn count(&self, threshold: f32) -> usize {
        let within: u32 = vectorize(
            self.simd,
            #[inline(always)]
            || self.candidates.estimates.iter().map(|&estimate| u32::from(estimate <= threshold)).sum(),
        );
        self.accepted.len() + within as usize
    }

    /// Accepts the rows under `band`, and drops those above it.
    pub fn split(&mut self, band: Band) {
        let inside = (&mut self.accepted, &mut self.accepted_bounds);
        split_band(self.simd, &mut self.candidates, band, &mut self.bounds, inside);
    }

    /// Notes which of the new candidates lie at the edges of `band`, before refining replaces their estimates.
    pub fn mark_edges(&mut self, band: Band) {
        let (Candidates { estimates, deviations, .. }, start) = (&self.candidates, self.strips.len());
        self.strips.resize(estimates.len(), 0);
        let (estimates, deviations) = (&estimates[start..], &deviations[start..]);
        vectorize(
            self.simd,
            #[inline(always)]
            || {
                for ((strips, estimate), deviation) in
                    self.strips[start..].iter_mut().zip(estimates).zip(deviations)
                {
                    let is_above = |cost: f32, margin: f32| u8::from(estimate - margin * deviation > cost);
                    let [high, highest] =
                        [2.0, 1.0].map(|strips| is_above(band.high, band.above - strips * STRIP));
                    let [low, lowest] =
                        [2.0, 1.0].map(|strips| 1 - is_above(band.low, strips * STRIP - band.below));
                    *strips = (high ^ highest) | highest << 1 | (low ^ lowest) << 2 | lowest << 3;
                }
            },
        );
    }

    /// Adds what the refined rows show at `threshold` to `edges`.
    pub fn count_edges(&self, threshold: f32, edges: &mut Edges) {
        let counts = vectorize(
            self.simd,
            #[inline(always)]
            || {
                let (mut a, mut b, mut c, mut d) = (0, 0, 0, 0);
                for (&strips, &estimate) in self.strips.iter().zip(&self.candidates.estimates) {
                    let strips = u32::from(strips) & if estimate <= threshold { 0b0011 } else { 0b1100 };
                    (a, b, c, d) =
                        (a + (strips & 1), b + (strips >> 1 & 1), c + (strips >> 2 & 1), d + (strips >> 3));
                }
                [a, b, c, d]
            },
        );
        edges.hits.iter_mut().chain(&mut edges.strays).zip(counts).for_each(|(sum, count)| *sum += count);
    }

    /// Appends one candidate in `stride`, a power of two, to `witnesses`. Each run starts at an `offset` of its own, so
    /// that the choice does not depend on how runs are divided among parts.
    pub fn witnesses(&self, stride: usize, offset: impl Fn(&Source) -> usize, witnesses: &mut Vec<Witness>) {
        let Candidates { estimates, deviations, rows } = &self.candidates;
        for (source, ends) in self.sources.iter().zip(self.bounds.windows(2)) {
            let mut at = ends[0] as usize + (offset(source) & (stride - 1));
            while at < ends[1] as usize {
                witnesses.push(Witness { row: rows[at], estimate: estimates[at], deviation: deviations[at] });
                at += stride;
            }
        }
    }

    /// The number of each run that has candidates to refine, its source, and their places.
    #[inline]
    pub fn runs(&self) -> impl Iterator<Item = (usize, &Source, Range<usize>)> {
        (self.refined_runs..self.sources.len())
            .map(|run| (run, &self.sources[run], self.bounds[run] as usize..self.bounds[run + 1] as usize))
            .filter(|(_, _, span)| !span.is_empty())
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

    /// Says that all runs are refined, or that none is.
    pub fn set_refined(&mut self, is_refined: bool) {
        self.refined_runs = if is_refined { self.sources.len() } else { 0 };
    }

    /// Replaces `outcome` by the accepted rows, and those of the band that may be in the result.
    pub fn finish(&mut self, last: LastSplit, outcome: &mut Outcome) {
        let margin = last.refined.map(|errors| errors.margin);
        let accepted_by = margin.filter(|_| last.output == Output::Ids);
        let band = Band {
            low: last.threshold,
            high: last.threshold,
            below: accepted_by.unwrap_or(f32::INFINITY),
            above: margin.unwrap_or(0.0),
        };
        split_band(
            self.simd,
            &mut self.candidates,
            band,
            &mut [],
            (&mut self.accepted, &mut self.accepted_bounds),
        );
        outcome.clear();
        outcome.parts[ACCEPTED].set_rows(&self.accepted);
        if margin.is_none() {
            outcome.parts[ESTIMATED].set_rows(&self.candidates.rows);
            outcome.parts[ESTIMATED].costs.extend_from_slice(&self.candidates.estimates);
            return;
        }
        if last.output == Output::Approximate {
            keep_good_estimates(&mut self.candidates, band, last, &mut outcome.parts[ESTIMATED]);
        }
        outcome.parts[TO_RERANK].set_rows(&self.candidates.rows);
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.candidates.capacity_bytes()
            + self.sources.capacity() * size_of::<(Source, u64)>()
            + 4 * self.accepted.capacity()
            + self.strips.capacity()
    }
}

/// Moves the rows whose estimates can serve as their scores from `near` to `good`. Only `near.rows` stays valid.
fn keep_good_estimates(near: &mut Candidates, band: Band, last: LastSplit, good: &mut Scored) {
    let max_deviation =
        MAX_RELATIVE_DEVIATION * last.threshold.abs() / last.refined.map_or(1.0, |errors| errors.scale);
    good.rows.resize(near.len(), 0);
    good.costs.resize(near.len(), 0.0);
    let (mut kept, mut left) = (0, 0);
    for at in 0..near.len() {
        let (row, estimate, deviation) = (near.rows[at], near.estimates[at], near.deviations[at]);
        let is_good = (estimate + band.above * deviation < last.threshold) & (deviation <= max_deviation);
        (good.rows[kept], good.costs[kept], near.rows[left]) = (row, estimate.max(last.min_cost), row);
        (kept, left) = (kept + usize::from(is_good), left + usize::from(!is_good));
    }
    good.rows.truncate(kept);
    good.costs.truncate(kept);
    near.rows.truncate(left);
}
