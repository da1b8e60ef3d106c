//! From options to what a search will do.

use bbc_collector::bucket_count;
use bbc_rerank::internal::paper_candidates;
use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Column, SlotSet};

use super::plan::{Output, Target};
use crate::api::{Error, Method, Progress, Quantizer, RangeOptions, Result, SearchOptions};
use crate::data::Data;

/// A smaller index is always searched exactly.
pub(crate) const MIN_SCANNED_ROWS: usize = 1024;
/// A range search is planned as if it found at least so many rows.
const MIN_RANGE_K: usize = 10;

// A rough model of the default search's reads, after `cargo xtask experiment breakdown`. It decides only the speed.
/// It scans about `PROBED_FACTOR` · (k / rows)^`PROBED_POWER` of the rows.
const PROBED_FACTOR: f64 = 3.0;
const PROBED_POWER: f64 = 0.6;
/// Codes stream at about so many times the rate at which rows are gathered.
const STREAMING_GAIN: f64 = 2.0;
/// About so many rows are refined for each one of the result.
const REFINED_ROWS_PER_RESULT: f64 = 2.0;
/// No read is shorter than a cache line.
const MIN_READ_BYTES: f64 = 64.0;

/// How the lists to search are chosen.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Strategy {
    /// All of them, by their vectors.
    Exact,
    /// As many as leave only this share of the neighbours missing.
    Recall {
        misses: f32,
    },
    /// The nearest so many.
    Probe {
        nprobe: usize,
    },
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
    pub(crate) data: &'a Data,
    pub(crate) eligible: &'a SlotSet,
    /// The ids of a few of those that all queries leave out.
    pub(crate) denied: &'a [i64],
    /// Its k is at most the eligible rows.
    pub(crate) target: Target,
    pub(crate) strategy: Strategy,
    pub(crate) output: Output,
    pub(crate) progress: &'a Progress,
    pub(crate) timed: bool,
}

impl<'a> Request<'a> {
    /// Every query can fill `max_k` places with eligible rows.
    pub(crate) fn new(
        data: &'a Data,
        options: &'a SearchOptions,
        output: Output,
        (eligible, max_k): (&'a SlotSet, usize),
    ) -> Result<Self> {
        check(data, options)?;
        let k = options.k.min(max_k);
        let strategy = match (options.method, options.nprobe) {
            (_, None) => strategy_for(data, eligible, k..=k, options.scope.recall),
            (Method::Auto, Some(nprobe)) => Strategy::Probe { nprobe },
            (method, Some(nprobe)) => Strategy::Paper(Paper {
                method,
                nprobe,
                candidates: options.candidates.unwrap_or_else(|| paper_candidates(k)).min(eligible.len()),
                buckets: options.buckets.unwrap_or_else(|| bucket_count(data.dim())),
            }),
        };
        let (progress, timed) = (&options.work.progress, options.timed);
        Ok(Self { data, eligible, denied: &[], target: Target::top(k), strategy, output, progress, timed })
    }

    pub(crate) fn for_range(
        data: &'a Data,
        options: &'a RangeOptions,
        (eligible, denied): (&'a SlotSet, &'a [i64]),
    ) -> Result<Self> {
        check_recall(options.scope.recall)?;
        if options.bound.is_nan() {
            return Err(Error::invalid("the bound is NaN"));
        }
        let k = options.limit.unwrap_or(usize::MAX).min(eligible.len() - denied.len());
        let target = Target { k, radius: data.space.settings.flip(options.bound).min(f32::MAX) };
        Ok(Self {
            denied,
            ..Self::with_scores((data, eligible), target, options.scope.recall, &options.work.progress)
        })
    }

    /// For exact scores at a valid recall target.
    pub(crate) fn with_scores(
        (data, eligible): (&'a Data, &'a SlotSet),
        target: Target,
        recall: f64,
        progress: &'a Progress,
    ) -> Self {
        // Any number of rows may lie within a radius, so the strategy must do for all of them.
        let min_k = if target.has_radius() { target.k.min(MIN_RANGE_K) } else { target.k };
        let strategy = strategy_for(data, eligible, min_k..=target.k, recall);
        Self { data, eligible, denied: &[], target, strategy, output: Output::Exact, progress, timed: false }
    }
}

pub(crate) fn check_recall(recall: f64) -> Result<()> {
    match recall > 0.0 && recall <= 1.0 {
        true => Ok(()),
        false => Err(Error::invalid(format!("recall must be above 0 and at most 1, not {recall}"))),
    }
}

fn check(data: &Data, options: &SearchOptions) -> Result<()> {
    check_recall(options.scope.recall)?;
    let SearchOptions { method, nprobe, candidates, k, .. } = *options;
    let quantizer = data.space.settings.quantizer;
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
        (_, Some(candidates)) if candidates < k.min(data.len()) => {
            format!("candidates must be at least k = {k}, not {candidates}")
        }
        _ => return Ok(()),
    };
    Err(Error::invalid(cause))
}

/// The cheapest strategy that reaches `recall` for any k in `ks`.
fn strategy_for(
    data: &Data,
    eligible: &SlotSet,
    ks: std::ops::RangeInclusive<usize>,
    recall: f64,
) -> Strategy {
    let (min_k, max_k) = ks.into_inner();
    if recall == 1.0
        || max_k == 0
        || data.len() < MIN_SCANNED_ROWS
        || exact_is_cheaper(data, eligible.len(), min_k)
    {
        return Strategy::Exact;
    }
    // The top k of a tenth of the rows lie as far out as the top 10k of all.
    let inverse_selectivity = data.len() as f64 / eligible.len() as f64;
    let misses = data.calibration.misses(min_k as f64, max_k as f64 * inverse_selectivity, recall);
    Strategy::Recall { misses: misses as f32 }
}

/// Compares, roughly, the bytes that reading every eligible vector and the default search would touch.
fn exact_is_cheaper(data: &Data, eligible: usize, k: usize) -> bool {
    let width = |column| data.rows.widths().of(column) as f64;
    let (eligible, k, rows) = (eligible as f64, k as f64, data.len() as f64);
    let probed_share = (PROBED_FACTOR * (k / eligible).powf(PROBED_POWER)).min(1.0);
    let scan = (probed_share * rows + (BLOCK_ROWS * data.lists.len()) as f64) * width(Column::Codes)
        / STREAMING_GAIN;
    let vector = width(Column::Vectors).max(MIN_READ_BYTES);
    let refined_row = if data.space.has_fine_codes { width(Column::Fine) } else { vector };
    eligible * vector <= scan + k * (REFINED_ROWS_PER_RESULT * refined_row + vector)
}
