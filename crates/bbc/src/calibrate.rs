//! Calibrating: holding searches for the caller's queries against exact ones.

use std::sync::Arc;

use bbc_storage::internal::zeroed;

use crate::api::{Error, MAX_MAGNITUDE, Result, Vectors, WorkOptions};
use crate::data::Data;
use crate::recall::{Calibration, Level, MEASURED_MISSES};
use crate::search::{
    self, Found, MIN_SCANNED_ROWS, Output, Query, Request, Resources, ScratchPool, Sink, Strategy, Target,
};

/// Each k that is measured. At a larger one, a query's own sample leaves little to correct.
const KS: [usize; 8] = [1, 10, 40, 128, 400, 1000, 3000, 10_000];
const MAX_QUERIES: usize = 384;
/// The measured misses are raised by so many standard errors.
const STANDARD_ERRORS: f64 = 2.0;
/// The working memory of the searches.
const MEMORY: usize = 300 << 20;

pub(crate) fn calibrate(data: &mut Data, queries: Vectors<'_>, options: &WorkOptions) -> Result<()> {
    queries.check(data.dim(), MAX_MAGNITUDE, 0)?;
    if queries.is_empty() {
        return Err(Error::invalid("calibrating needs at least one query"));
    }
    let count = queries.len().min(MAX_QUERIES);
    let row = |number: usize| &queries.values()[number * queries.len() / count * data.dim()..][..data.dim()];
    let calibration = measure(data, (0..count).flat_map(row).copied().collect(), options)?;
    options.progress.last_check()?;
    (data.calibration, data.history.changes_since_calibration) = (calibration, 0);
    Ok(())
}

/// The calibration on `queries`, of which there may be none.
pub(crate) fn measure(data: &Data, queries: Arc<[f32]>, options: &WorkOptions) -> Result<Calibration> {
    let is_needed = !queries.is_empty() && data.len() >= MIN_SCANNED_ROWS;
    let levels = if is_needed { measure_levels(data, &queries, options)? } else { Vec::new() };
    Ok(Calibration { levels, queries })
}

fn measure_levels(data: &Data, queries: &[f32], options: &WorkOptions) -> Result<Vec<Level>> {
    let ks = &KS[..KS.partition_point(|&k| k <= data.len() / 2)];
    let (progress, pool) = (&options.progress, ScratchPool::default());
    let resources = Resources::new(options, queries.len() / data.dim(), 1, MEMORY)?;
    // The costs of each query's result, best first.
    let search = |k: usize, strategy: Strategy| {
        let (target, output) = (Target::top(k), Output::Exact);
        let request = Request {
            denied: &[],
            data,
            eligible: &data.live,
            target,
            strategy,
            output,
            progress,
            timed: false,
        };
        let mut costs = zeroed(queries.len() / data.dim(), k)?;
        let sinks = queries.chunks(data.dim()).zip(costs.chunks_mut(k));
        search::run(&request, &pool, sinks.map(|(query, costs)| Trial { query, costs }), resources)?;
        progress.advance(1).map(|()| costs)
    };
    progress.begin("calibrating", 1 + ks.len() * MEASURED_MISSES.len());
    let depth = ks[ks.len() - 1];
    let truths = search(depth, Strategy::Exact)?;
    let level = |&k: &usize| {
        let mut ratios = [0.0; MEASURED_MISSES.len()];
        for (ratio, allowed) in ratios.iter_mut().zip(MEASURED_MISSES) {
            let costs = search(k, Strategy::Recall { misses: allowed as f32 })?;
            let missed =
                |(costs, truth): (&[f32], &[f32])| k - costs.partition_point(|&cost| cost <= truth[k - 1]);
            let misses: Vec<_> = costs.chunks(k).zip(truths.chunks(depth)).map(missed).collect();
            *ratio = (upper_mean(&misses) / (k as f64 * allowed)) as f32;
        }
        Ok(Level { k: k as f32, ratios })
    };
    ks.iter().map(level).collect()
}

/// The mean, raised for the luck of the sample. No sample shows that nothing is ever missed.
fn upper_mean(counts: &[usize]) -> f64 {
    let len = counts.len() as f64;
    let mean = counts.iter().sum::<usize>() as f64 / len;
    let variance = counts.iter().map(|&count| (count as f64 - mean).powi(2)).sum::<f64>() / len;
    mean + STANDARD_ERRORS * ((variance + mean * mean / len) / len).sqrt() + 1.0 / len
}

struct Trial<'a> {
    query: &'a [f32],
    costs: &'a mut [f32],
}

impl Sink for Trial<'_> {
    fn vector(&self) -> &[f32] {
        self.query
    }

    fn take(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        found.write(request, query, self.costs, &mut vec![0; self.costs.len()])?;
        self.costs.iter_mut().for_each(|score| *score = request.data.space.settings.flip(*score));
        Ok(())
    }
}
