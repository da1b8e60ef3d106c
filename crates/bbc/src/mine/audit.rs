//! How many misses a seed can be allowed, going by a few that are also searched nearly exactly.
//!
//! A search for a small k has too few hits to measure its recall, and errs on the safe side. Many seeds together have enough.

use crate::api::{Result, Vectors};
use crate::search::{Found, Query, Request, Sink, Target};

/// The audit takes one seed in so many, within these bounds. It costs about six searches for each, so a seventh of the mining.
const SEEDS_PER_AUDITED: usize = 40;
const AUDITED: [usize; 2] = [24, 256];
/// The nearly exact search is allowed this share of the misses.
const TRUTH_SHARE: f64 = 0.1;
/// The factors on the misses that are tried, as long as the one before was too careful.
const RELAXATIONS: [f64; 3] = [2.0, 4.0, 8.0];
/// No seed is allowed to miss more than this share.
pub(super) const MAX_MISSES: f64 = 0.5;
/// The measured misses are raised by so many standard errors.
const STANDARD_ERRORS: f64 = 1.0;

/// How many of so many seeds to audit, if that is worth it.
pub(super) fn size(seeds: usize) -> Option<usize> {
    Some((seeds / SEEDS_PER_AUDITED).min(AUDITED[1])).filter(|&size| size >= AUDITED[0])
}

/// A seed's rows up to a cost: at first all within the target, and then those up to the last of these.
pub(super) struct Count<'a> {
    vector: &'a [f32],
    last_cost: &'a mut f32,
    rows: &'a mut f64,
}

impl Sink for Count<'_> {
    fn vector(&self) -> &[f32] {
        self.vector
    }

    fn take(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        let neighbors = found.within_target(request, query)?;
        let costs = neighbors.scores().iter().map(|&score| request.data.space.settings.flip(score));
        *self.rows = costs.clone().filter(|cost| cost <= self.last_cost).count() as f64;
        *self.last_cost = self.last_cost.min(costs.last().unwrap_or(f32::INFINITY));
        Ok(())
    }
}

/// The factor, at least 1, on the `misses` that a search is allowed at which these seeds really miss that share of their rows.
/// `search` takes a target and a recall.
pub(super) fn relaxation(
    (seeds, numbers): (Vectors<'_>, &[u32]),
    (target, misses): (Target, f64),
    search: impl Fn(Vec<Count<'_>>, Target, f64) -> Result<()>,
) -> Result<f64> {
    let count = |last_costs: &mut [f32], misses: f64| {
        let mut rows = vec![0.0; numbers.len()];
        let counts = numbers.iter().zip(last_costs).zip(&mut rows).map(|((&number, last_cost), rows)| {
            Count { vector: &seeds.values()[number as usize * seeds.dim()..][..seeds.dim()], last_cost, rows }
        });
        search(counts.collect(), target, 1.0 - misses).map(|()| rows)
    };
    let mut last_costs = vec![f32::INFINITY; numbers.len()];
    let truths = count(&mut last_costs, TRUTH_SHARE * misses)?;
    // The last factor that was tried, and what it missed. Between two, the misses grow about evenly.
    let mut known = (0.0, 0.0);
    for factor in RELAXATIONS.into_iter().take_while(|factor| factor * misses <= MAX_MISSES) {
        let missed = missed_share(&truths, &count(&mut last_costs.clone(), factor * misses)?);
        if missed > misses {
            return Ok((known.0 + (factor - known.0) * (misses - known.1) / (missed - known.1)).max(1.0));
        }
        known = (factor, missed);
    }
    Ok(known.0.max(1.0))
}

/// The share of all true rows that was not found, raised for the luck of the draw. Without any rows, it is 1.
fn missed_share(truths: &[f64], found: &[f64]) -> f64 {
    let (all, pairs) = (truths.iter().sum::<f64>() + 1.0, truths.iter().zip(found));
    let share = (all - found.iter().sum::<f64>()) / all;
    let variance: f64 = pairs.map(|(truth, found)| (truth - found - share * truth).powi(2)).sum();
    share + STANDARD_ERRORS * variance.sqrt() / all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_factor_is_where_the_real_misses_reach_the_allowed() {
        let (values, numbers) = ([0.0; 30], Vec::from_iter(0..30));
        for (real_share, expected) in [(2.0, 1.0), (0.8, 1.25), (0.3, 3.33), (0.01, 8.0)] {
            let search = |counts: Vec<Count<'_>>, _, recall: f64| {
                let missed = if recall > 0.99 { 0.0 } else { real_share * (1.0 - recall) };
                counts.into_iter().for_each(|count| *count.rows = 1e4 * (1.0 - missed));
                Ok(())
            };
            let seeds = (Vectors::new(&values, 1).unwrap(), &numbers[..]);
            let found = relaxation(seeds, (Target::top(10_000), 0.05), search).unwrap();
            assert!((found - expected).abs() < 0.01, "{found} for {real_share}");
        }
    }
}
