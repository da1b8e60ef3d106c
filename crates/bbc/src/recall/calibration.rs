//! What recall the search parameters give at each k, and from that, the parameters for a recall target.

use super::params::SearchParams;

// The grid is part of format 1. It was chosen by hand to span recalls from about 0.5 to 0.9999 on `tokens` and `sift`.
/// The recall is measured at this many grid points.
pub(crate) const GRID_POINTS: usize = 8;
const FIRST_PROBE_LEVEL: f32 = -1.5;
const PROBE_LEVELS_PER_POINT: f32 = 1.4;
const MARGIN_LEVELS_PER_PROBE_LEVEL: f32 = 0.75;
/// Here the reject margin is still above 0, so that the k-th row itself is kept.
const MIN_MARGIN_LEVEL: f32 = -1.0;

/// Nothing is measured below the first grid point. There misses are taken to rise at least so many times a step,
/// and a lower target still gets the lowest point.
const MIN_MISS_GROWTH: f64 = 4.0;
const LOWEST_POINT: f64 = -0.5;
/// From this share up, misses are interpolated in a straight line, and from half of it down, their square root is.
/// A geometric curve fell 0.009 short of a target of 0.90 on `tokens`.
const LINEAR_MISSES: f64 = 0.15;

/// Beyond the last grid point, misses are taken to halve in so many points, which is several times slower than
/// they fall within the grid. At the highest point every list is probed.
const POINTS_PER_HALVING: f64 = 2.0;
const HIGHEST_POINT: f64 = 16.0;
/// That guess is made only where the last grid point is within the documented tolerance of the target by itself.
const MAX_SMALL_K: f32 = 1000.0;
const SMALL_K_TOLERANCE: f64 = 0.02;
const LARGE_K_TOLERANCE: f64 = 0.002;

/// The parameters at a point of the grid. `margin_offset` shifts work from probing to the margins.
pub(crate) fn params_at(point: f32, margin_offset: f32) -> SearchParams {
    let probe_level = PROBE_LEVELS_PER_POINT * point + FIRST_PROBE_LEVEL;
    let margin_level = margin_offset + MARGIN_LEVELS_PER_PROBE_LEVEL * probe_level;
    SearchParams { probe_level, margin_level: margin_level.max(MIN_MARGIN_LEVEL) }
}

/// The recalls at one k.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Level {
    pub(crate) k: f32,
    /// The margin offset at which probing and the margins share the misses most cheaply.
    pub(crate) margin_offset: f32,
    /// The share of the true top k that each grid point misses, rounded up for the luck of the sample. It never rises.
    pub(crate) misses: [f32; GRID_POINTS],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Calibration {
    /// By rising k. An index that is too small to need any is searched exactly.
    pub(crate) levels: Vec<Level>,
    /// The queries that the caller gave, kept for when the rows have changed; none to use the rows themselves.
    pub(crate) queries: Vec<f32>,
}

impl Calibration {
    pub(crate) fn to_floats(&self) -> Vec<f32> {
        bytemuck::cast_slice(&self.levels).to_vec()
    }

    pub(crate) fn from_floats(levels: &[f32], queries: Vec<f32>) -> Option<Self> {
        let levels: &[Level] = bytemuck::try_cast_slice(levels).ok()?;
        let is_sound = |level: &Level| {
            level.k >= 1.0
                && level.margin_offset.abs() <= GRID_POINTS as f32
                && level.misses.iter().all(|&misses| misses > 0.0)
        };
        (levels.iter().all(is_sound) && levels.is_sorted_by(|a, b| a.k < b.k))
            .then(|| Self { levels: levels.to_vec(), queries })
    }

    /// The lowest parameters that reach `recall` for every k from `min_k` to `max_k`; `None` if only exact
    /// search does.
    pub(crate) fn params(&self, min_k: f64, max_k: f64, recall: f64) -> Option<SearchParams> {
        let between =
            self.levels.iter().map(|level| f64::from(level.k)).filter(|k| (min_k..max_k).contains(k));
        let mut ks = [min_k, max_k].into_iter().chain(between);
        let first = self.params_at_k(ks.next()?, 1.0 - recall)?;
        ks.try_fold(first, |most, k| {
            let SearchParams { probe_level, margin_level } = self.params_at_k(k, 1.0 - recall)?;
            Some(SearchParams {
                probe_level: most.probe_level.max(probe_level),
                margin_level: most.margin_level.max(margin_level),
            })
        })
    }

    /// Interpolates between the two levels around `k`. Beyond the last level, that one's parameters hold.
    fn params_at_k(&self, k: f64, misses: f64) -> Option<SearchParams> {
        let after = self.levels.partition_point(|level| f64::from(level.k) < k);
        let upper = self.levels.get(after).or(self.levels.last())?;
        let lower = &self.levels[after.saturating_sub(1)];
        let (lower_k, upper_k) = (f64::from(lower.k), f64::from(upper.k));
        let share = if upper_k > lower_k { (k / lower_k).ln() / (upper_k / lower_k).ln() } else { 0.0 };
        let mix = |lower: f64, upper: f64| (lower * (1.0 - share) + upper * share) as f32;
        Some(params_at(
            mix(lower.point(misses)?, upper.point(misses)?),
            mix(lower.margin_offset.into(), upper.margin_offset.into()),
        ))
    }
}

impl Level {
    /// A few hundred queries cannot show that a small k is missed once in a thousand times, though it may well be.
    fn point_beyond_grid(&self, misses: f64) -> Option<f64> {
        let last = f64::from(self.misses[GRID_POINTS - 1]);
        let tolerance = if self.k < MAX_SMALL_K { SMALL_K_TOLERANCE } else { LARGE_K_TOLERANCE };
        let point = (GRID_POINTS - 1) as f64 + POINTS_PER_HALVING * (last / misses).log2();
        (misses > 0.0 && last - misses <= tolerance).then_some(point.min(HIGHEST_POINT))
    }

    /// The grid point that misses only this share.
    fn point(&self, misses: f64) -> Option<f64> {
        let Some(enough) = self.misses.iter().position(|&measured| f64::from(measured) <= misses) else {
            return self.point_beyond_grid(misses);
        };
        let (before, after) =
            (f64::from(self.misses[enough.max(1) - 1]), f64::from(self.misses[enough.max(1)]));
        if enough == 0 {
            return Some(
                ((before / misses).ln() / (before / after).max(MIN_MISS_GROWTH).ln()).max(LOWEST_POINT),
            );
        }
        // Between two grid points, many misses fall about in a straight line, and few nearly geometrically.
        let curve = |misses: f64| misses.powf((before / LINEAR_MISSES).clamp(0.5, 1.0));
        Some(enough as f64 - 1.0 + (curve(before) - curve(misses)) / (curve(before) - curve(after)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_interpolated_and_give_way_to_exact_search() {
        let level = |k, first: f32| Level {
            k,
            margin_offset: 1.0,
            misses: std::array::from_fn(|point| first / (1 << point) as f32),
        };
        let calibration =
            Calibration { levels: vec![level(10.0, 0.4), level(1000.0, 0.2)], queries: Vec::new() };
        let params = |least, most, recall| {
            calibration
                .params(least, most, recall)
                .map(|params| ((params.probe_level + 1.5) / 1.4 * 100.0).round())
        };
        assert_eq!(
            [1.0, 10.0, 100.0, 1e6].map(|k| params(k, k, 0.95)),
            [300.0, 300.0, 250.0, 200.0].map(Some)
        );
        assert_eq!([params(5.0, 1e6, 0.95), params(1e3, 1e3, 0.01)], [Some(300.0), Some(-50.0)]);
        assert_eq!(
            [0.999, 0.999_999, 1.0].map(|recall| params(10.0, 10.0, recall)),
            [Some(1029.0), Some(1600.0), None]
        );
        let failing = Calibration { levels: vec![level(10.0, 3.0), level(1000.0, 0.9)], queries: Vec::new() };
        assert!(failing.params(10.0, 10.0, 0.999).is_none() && failing.params(1e3, 1e3, 0.999).is_none());
        assert!(Calibration::default().params(10.0, 10.0, 0.5).is_none());
    }
}
