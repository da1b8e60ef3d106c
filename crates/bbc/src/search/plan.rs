//! From options to what a search will do.

use bbc_collector::bucket_count;

use crate::rows::Column;
use crate::slots::SlotSet;
use crate::{Error, Index, Method, Progress, Quantizer, RangeOptions, Result, SearchOptions};

/// The paper's n_cand for each k on its C4 data set.
const PAPER_CANDIDATES: [(f64, f64); 10] = [
    (10.0, 500.0),
    (100.0, 2_500.0),
    (500.0, 8_000.0),
    (1_000.0, 15_000.0),
    (2_500.0, 30_000.0),
    (5_000.0, 50_000.0),
    (10_000.0, 80_000.0),
    (20_000.0, 140_000.0),
    (40_000.0, 240_000.0),
    (100_000.0, 500_000.0),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Output {
    Exact,
    Approximate,
    Ids,
}

/// The best `k` rows among those that cost at most `ceiling`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Goal {
    pub(crate) k: usize,
    pub(crate) ceiling: f32,
}

impl Goal {
    pub(crate) fn top(k: usize) -> Self {
        Self { k, ceiling: f32::INFINITY }
    }
}

/// The two dials of the cascade. One step on either about halves its misses. Saved calibrations
/// rely on what the numbers mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Effort {
    /// How many lists are probed.
    pub(crate) probing: f32,
    /// How wide the bands of doubt are.
    pub(crate) band: f32,
}

impl Effort {
    /// Loses next to nothing in the bands, for when the caller fixes the lists.
    const GENEROUS: Self = Self { probing: 5.0, band: 5.0 };

    /// How many of the nearest lists may be probed at all, for the top `k` of all rows.
    pub(crate) fn lists_in_question(self, k: f64) -> usize {
        (10.0 * (k + 50.0).sqrt() * 2_f64.powf(self.probing.max(0.0).into())) as usize
    }

    /// The share of the forecast neighbours that may be left in lists that are not probed.
    pub(crate) fn missed_share(self) -> f64 {
        1.0 / (1.0 + 8.0 * 4_f64.powf(self.probing.into()))
    }

    /// How many deviations above the threshold a scanned estimate may be and still be looked at again.
    pub(crate) fn reach(self) -> f32 {
        0.7 + 0.42 * self.band
    }

    /// How many deviations below the threshold a scanned estimate must be to be taken on trust. There are
    /// more rows beyond the threshold than within it, so more of them stray to this side than the other way.
    pub(crate) fn trust(self) -> f32 {
        1.3 + 0.42 * self.band
    }

    /// The like, on both sides, for a refined estimate.
    pub(crate) fn fine_reach(self) -> f32 {
        (0.25 + 0.45 * self.band).max(0.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Probing {
    /// The nearest lists, this many.
    Fixed(usize),
    /// Until the forecast says that the effort's share is all that is missing.
    Forecast,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Plan {
    Exact,
    Flat { nprobe: usize },
    Cascade { effort: Effort, probing: Probing },
    Paper(Paper),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Paper {
    pub(crate) method: Method,
    pub(crate) nprobe: usize,
    pub(crate) candidates: usize,
    pub(crate) buckets: usize,
}

/// What all queries of a call share.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) index: &'a Index,
    pub(crate) eligible: &'a SlotSet,
    /// Its k is at most the eligible rows.
    pub(crate) goal: Goal,
    pub(crate) plan: Plan,
    pub(crate) output: Output,
    pub(crate) progress: &'a Progress,
    pub(crate) timed: bool,
}

impl<'a> Request<'a> {
    pub(crate) fn new(
        index: &'a Index,
        options: &'a SearchOptions,
        output: Output,
        eligible: &'a SlotSet,
    ) -> Result<Self> {
        check(index, options)?;
        let k = options.k.min(eligible.len());
        let plan = match (options.method, options.nprobe) {
            (_, None) => plan_for_recall(index, eligible, k..=k, options.scope.recall),
            (Method::Auto, Some(nprobe)) => {
                Plan::Cascade { effort: Effort::GENEROUS, probing: Probing::Fixed(nprobe) }
            }
            (Method::Flat, Some(nprobe)) => Plan::Flat { nprobe },
            (method, Some(nprobe)) => Plan::Paper(Paper {
                method,
                nprobe,
                candidates: options.candidates.unwrap_or_else(|| paper_candidates(k)).min(eligible.len()),
                buckets: options.buckets.unwrap_or_else(|| bucket_count(index.dim())),
            }),
        };
        let (progress, timed) = (&options.work.progress, options.timed);
        Ok(Self { index, eligible, goal: Goal::top(k), plan, output, progress, timed })
    }

    pub(crate) fn for_range(
        index: &'a Index,
        options: &'a RangeOptions,
        eligible: &'a SlotSet,
    ) -> Result<Self> {
        check_recall(options.scope.recall)?;
        if options.bound.is_nan() {
            return Err(Error::invalid("the bound is NaN"));
        }
        let k = options.limit.unwrap_or(usize::MAX).min(eligible.len());
        let goal = Goal { k, ceiling: index.space.settings.flip(options.bound).min(f32::MAX) };
        // Any number of rows may lie within the bound, so the effort must do for all of them.
        let plan = plan_for_recall(index, eligible, k.min(10)..=k, options.scope.recall);
        Ok(Self {
            index,
            eligible,
            goal,
            plan,
            output: Output::Exact,
            progress: &options.progress,
            timed: false,
        })
    }
}

fn check_recall(recall: f64) -> Result<()> {
    match recall > 0.0 && recall <= 1.0 {
        true => Ok(()),
        false => Err(Error::invalid(format!("recall must be above 0 and at most 1, not {recall}"))),
    }
}

fn check(index: &Index, options: &SearchOptions) -> Result<()> {
    check_recall(options.scope.recall)?;
    let SearchOptions { method, nprobe, candidates, k, .. } = *options;
    let quantizer = index.quantizer();
    let needed = match method {
        Method::Greedy | Method::Minimal => Quantizer::RaBitQ,
        Method::Early => Quantizer::Pq,
        Method::Auto | Method::Heap | Method::Flat => quantizer,
    };
    let takes_candidates = quantizer == Quantizer::Pq && matches!(method, Method::Early | Method::Heap);
    let cause = match (nprobe, candidates) {
        _ if needed != quantizer => {
            format!("method {method} needs an index with quantizer {needed}, not {quantizer}")
        }
        (Some(0), _) => "nprobe must be at least 1".to_owned(),
        (None, _) if method != Method::Auto => format!("method {method} needs nprobe"),
        (_, Some(_)) if !takes_candidates => {
            "candidates is only for the methods early and heap on a pq index".to_owned()
        }
        (_, Some(candidates)) if candidates < k.min(index.len()) => {
            format!("candidates must be at least k = {k}, not {candidates}")
        }
        _ => return Ok(()),
    };
    Err(Error::invalid(cause))
}

/// The cheapest plan that reaches `recall` for any k in `ks`.
fn plan_for_recall(
    index: &Index,
    eligible: &SlotSet,
    ks: std::ops::RangeInclusive<usize>,
    recall: f64,
) -> Plan {
    // The top k of a tenth of the rows lie as far out as the top 10k of all.
    let thinning = index.len() as f64 / eligible.len().max(1) as f64;
    let effort = index.calibration.effort(*ks.start() as f64, *ks.end() as f64 * thinning, recall);
    match effort.filter(|_| *ks.end() > 0 && !exact_is_cheaper(index, eligible.len(), *ks.start())) {
        Some(effort) => Plan::Cascade { effort, probing: Probing::Forecast },
        None => Plan::Exact,
    }
}

/// Compares, roughly, the bytes that reading every eligible vector and the cascade would touch.
fn exact_is_cheaper(index: &Index, eligible: usize, k: usize) -> bool {
    let width = |column| index.rows.widths().of(column) as f64;
    let (eligible, k, rows) = (eligible as f64, k as f64, index.len() as f64);
    let probed_share = (3.0 * (k / eligible).powf(0.6)).min(1.0);
    // Codes stream at about twice the rate at which rows are gathered.
    let scan = (probed_share * rows + 16.0 * index.nlist() as f64) * width(Column::Codes) / 2.0;
    let vector = width(Column::Vectors).max(64.0);
    let band_row = if index.space.has_fine_codes { width(Column::Fine) } else { vector };
    eligible * vector <= scan + k * (2.0 * band_row + vector)
}

fn paper_candidates(k: usize) -> usize {
    let k = k as f64;
    let after =
        PAPER_CANDIDATES.partition_point(|&(table_k, _)| table_k < k).clamp(1, PAPER_CANDIDATES.len() - 1);
    let ((k0, n0), (k1, n1)) = (PAPER_CANDIDATES[after - 1], PAPER_CANDIDATES[after]);
    (n0 + (n1 - n0) * (k - k0) / (k1 - k0)) as usize
}

#[cfg(test)]
mod tests {
    #[test]
    fn candidates_follow_the_papers_table() {
        assert_eq!(
            [1, 100, 15_000, 100_000, 160_000].map(super::paper_candidates),
            [300, 2_500, 110_000, 500_000, 760_000]
        );
    }
}
