//! The share of a list's rows that are hits, as a function of its standard score z. A fixed curve gives the shape,
//! and each query bends it to fit the hits that it has found.

use std::sync::LazyLock;

use bbc_simd::internal::{CELLS, cell};

/// The 256 cells of z begin here, where a list is as good as wholly within the threshold.
const LOWEST_Z: f32 = -4.0;
const CELLS_PER_DEVIATION: f32 = 16.0;
/// The log-odds of the normal distribution's tail are about 1.6 z + 0.07 z³.
const NORMAL_LOG_ODDS: [f64; 2] = [1.6, 0.07];
/// Real lists keep outliers, so beyond this z the cubic term gives way to a straight line of this slope.
const TAIL_Z: f64 = 3.0;
const TAIL_SLOPE: f64 = 0.9;

/// This share of the probed rows, those of the lowest z, is left out of the fit.
const INNER_SHARE: f64 = 0.2;
/// The power that is believed before any hit, without caution and with it. Embeddings of text have tails that heavy.
const PRIOR_POWERS: [f64; 2] = [1.0, 0.8];
/// The precision of that belief. Hits come in clumps, so it grows by this share for each hit in a list.
const PRIOR_PRECISION: f64 = 8.0;
const CLUMPING: f64 = 0.3;
/// Finding no hit does not show that there are none: so many are added, unless the curve makes that implausible.
const UNSEEN_HITS: f64 = 0.7;
const MAX_POWER: f64 = 3.0;
const FIT_STEPS: usize = 5;

/// The fixed curve h, for each cell.
pub(super) static CURVE: LazyLock<[f64; CELLS]> = LazyLock::new(|| {
    std::array::from_fn(|cell| {
        let z = f64::from(LOWEST_Z + (cell as f32 + 0.5) / CELLS_PER_DEVIATION);
        let [linear, cubic] = NORMAL_LOG_ODDS;
        let log_odds = linear * z + cubic * z.min(TAIL_Z).powi(3) + TAIL_SLOPE * (z - TAIL_Z).max(0.0);
        1.0 / (1.0 + log_odds.exp())
    })
});
static LOG_CURVE: LazyLock<[f32; CELLS]> = LazyLock::new(|| CURVE.map(|rate| rate.ln() as f32));

#[inline(always)]
pub(super) fn cell_of(mean: f32, inv_std: f32, threshold: f32) -> u8 {
    cell((mean - threshold) * inv_std, LOWEST_Z, CELLS_PER_DEVIATION)
}

/// The probed lists of one cell.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Yield {
    pub(super) lists: u32,
    pub(super) rows: u32,
    pub(super) hits: u32,
}

/// The rates a · h^b for each cell, with the a and b that best explain the hits of the outer probed lists. The
/// innermost lists say little about the others: they may hold a clump around the query.
pub(super) fn fit(yields: &[Yield; CELLS], caution: f64, rates: &mut [f32; CELLS]) {
    let total: u64 = yields.iter().map(|cell| u64::from(cell.rows)).sum();
    let last = yields.iter().rposition(|cell| cell.rows > 0).unwrap_or(0);
    let (mut first, mut inner) = (0, 0);
    while first < last && (inner as f64) < INNER_SHARE * total as f64 {
        inner += u64::from(yields[first].rows);
        first += 1;
    }
    // Relative to the innermost cell, so that no power overflows.
    let log_curve = &*LOG_CURVE;
    let first = (first..last).find(|&cell| yields[cell].rows > 0).unwrap_or(last);
    let outer = || {
        let cells = yields[first..=last].iter().zip(&log_curve[first..]).filter(|(cell, _)| cell.rows > 0);
        cells.map(|(cell, log_rate)| (cell, log_rate - log_curve[first]))
    };
    let (mut lists, mut hits, mut hit_moment) = (0.0, 0.0, 0.0);
    for (cell, x) in outer() {
        lists += f64::from(cell.lists);
        hits += f64::from(cell.hits);
        hit_moment += f64::from(cell.hits) * f64::from(x);
    }
    let moments = |power: f64| {
        outer().fold([0.0; 3], |[sum, first, second], (cell, x)| {
            let (weight, x) = (f64::from(cell.rows as f32 * (power as f32 * x).exp()), f64::from(x));
            [sum + weight, first + weight * x, second + weight * x * x]
        })
    };

    // Newton's method on a Poisson likelihood with a normal prior.
    let prior_power = PRIOR_POWERS[0] + caution * (PRIOR_POWERS[1] - PRIOR_POWERS[0]);
    let prior_weight = PRIOR_PRECISION * (1.0 + CLUMPING * hits / lists.max(1.0));
    let plausible_hits = moments(prior_power)[0] * (prior_power * f64::from(log_curve[first])).exp();
    let mut power = prior_power;
    for _ in 0..FIT_STEPS {
        let [sum, first, second] = moments(power);
        let (mean, variance) = (first / sum, second / sum - (first / sum).powi(2));
        let slope = hit_moment - hits * mean - prior_weight * (power - prior_power);
        let step = (slope / (hits * variance + prior_weight)).clamp(-0.5, 0.5);
        power = (power + step).clamp(0.0, MAX_POWER);
        if step.abs() < 0.005 {
            break;
        }
    }
    let scale = ((hits + plausible_hits.min(UNSEEN_HITS)) / moments(power)[0]) as f32;
    for (rate, log_rate) in rates.iter_mut().zip(log_curve) {
        *rate = (scale * (power as f32 * (log_rate - log_curve[first])).clamp(-80.0, 80.0).exp()).min(1.0);
    }
}
