//! How many misses the queries given to `calibrate` really had, and the misses that follow for a target.

use std::sync::Arc;

/// The misses that were allowed in each measurement. They are part of the index format.
pub(crate) const MEASURED_MISSES: [f64; 3] = [0.01, 0.05, 0.2];

/// However lucky those queries were, a search is allowed at most so many times the misses, and so many more. Other
/// queries then still get about the recall that they ask for.
const MAX_RELAXATION: f64 = 1.5;
const MAX_EXTRA_MISSES: f64 = 0.02;
/// However unlucky they were, it is allowed this share.
const MAX_TIGHTENING: f64 = 0.05;

/// The measurements at one k.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Level {
    pub(crate) k: f32,
    /// The misses over those allowed, rounded up for the luck of the sample.
    pub(crate) ratios: [f32; MEASURED_MISSES.len()],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Calibration {
    /// By rising k; none without `queries`.
    pub(crate) levels: Vec<Level>,
    /// The queries that the caller gave, kept for when the rows have changed.
    pub(crate) queries: Arc<[f32]>,
}

impl Calibration {
    pub(crate) fn to_floats(&self) -> Vec<f32> {
        bytemuck::cast_slice(&self.levels).to_vec()
    }

    pub(crate) fn from_floats(levels: &[f32], queries: Arc<[f32]>) -> Option<Self> {
        let levels: &[Level] = bytemuck::try_cast_slice(levels).ok()?;
        let is_sound = |level: &Level| level.k >= 1.0 && level.ratios.iter().all(|&ratio| ratio > 0.0);
        (levels.iter().all(is_sound) && levels.is_sorted_by(|a, b| a.k < b.k))
            .then(|| Self { levels: levels.to_vec(), queries })
    }

    /// The share of the neighbours that a search may miss, to reach `recall` for every k from `min_k` to `max_k`. Between measurements, the worse of the
    /// neighbouring ones holds, and beyond the last k nothing is relaxed.
    pub(crate) fn misses(&self, min_k: f64, max_k: f64, recall: f64) -> f64 {
        let misses = 1.0 - recall;
        let ks: Vec<_> = self.levels.iter().map(|level| f64::from(level.k)).collect();
        // The target's own rounding must not reach into the next measurement.
        let columns = around(&MEASURED_MISSES, misses * (1.0 + 1e-6), misses * (1.0 - 1e-6));
        let ratios =
            self.levels[around(&ks, min_k, max_k)].iter().flat_map(|level| &level.ratios[columns.clone()]);
        let is_beyond = ks.last().is_none_or(|&last| max_k > last);
        let ratio =
            ratios.fold(if is_beyond { 1.0 } else { 0.0 }, |worst, &ratio| f64::from(ratio).max(worst));
        let most = (MAX_RELAXATION * misses).min(misses + MAX_EXTRA_MISSES).min(misses.midpoint(1.0));
        (misses / ratio).clamp(MAX_TIGHTENING * misses, most)
    }
}

/// The places of `rising` from the last value at or under `low` to the first at or above `high`, as far as it goes.
fn around(rising: &[f64], low: f64, high: f64) -> std::ops::Range<usize> {
    let start = rising.partition_point(|&value| value <= low).saturating_sub(1);
    start..(rising.partition_point(|&value| value < high) + 1).min(rising.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worst_neighbouring_measurement_sets_the_budget_within_limits() {
        let levels =
            vec![Level { k: 10.0, ratios: [0.1, 0.8, 4.0] }, Level { k: 1000.0, ratios: [0.9, 2.0, 0.8] }];
        let calibration = Calibration { levels, queries: Arc::default() };
        for (min_k, max_k, recall, misses) in [
            (1.0, 1.0, 0.95, 0.0625),
            (10.0, 10.0, 0.999, 0.0015),
            (10.0, 10.0, 0.9, 0.025),
            (100.0, 100.0, 0.95, 0.025),
            (1000.0, 1000.0, 0.5, 0.52),
            (1000.0, 5000.0, 0.99, 0.01),
        ] {
            let found = calibration.misses(min_k, max_k, recall);
            assert!((found - misses).abs() < 1e-6, "{found} at {min_k}, {recall}");
        }
        assert_eq!(Calibration::default().misses(5.0, 5.0, 0.75), 0.25);
    }
}
