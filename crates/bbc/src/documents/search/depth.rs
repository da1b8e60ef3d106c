//! How far down the first scores a search must go. This reads nothing but ranks.
//!
//! A *hit* is a document that is among the best k estimates so far. Hits thin out with the rank of their first score. The rate at
//! which the last of them do is measured, and carried on to the end of the ranking. That counts the hits that are still to come.
//!
//! The constants were chosen together, on `passages` and on generated documents with common words, with uneven norms and with no
//! structure, for queries of 1 to 32 vectors.

/// Fewer hits give no rate. A search for less watches this many, and finds at least as large a share of the very best.
const MIN_WATCHED: usize = 32;
/// Each band is this share of those before it, so a search goes too far by half of that.
const BANDS_PER_DOUBLING: usize = 8;
/// The rate is that of the last quarter of the hits, or of up to half of them if those are fewer than this.
const MIN_MEASURED_HITS: usize = 64;
/// A search stops only if it may also with a rate that is slower by so many standard errors.
const CAUTION: f64 = 0.5;

/// The hits that a search for `k` documents watches.
pub(super) fn watched(k: usize) -> usize {
    k.max(MIN_WATCHED)
}

/// The depth that follows `depth`.
pub(super) fn next(depth: usize, watched: usize) -> usize {
    (depth + depth.div_ceil(BANDS_PER_DOUBLING)).max(watched)
}

/// The share of the best documents that lie between the ranks `depth` and `total`, if that is surely at most `allowed`. `hits`
/// are the ranks of the best before `depth`.
pub(super) fn misses_within(hits: &[u32], (depth, total): (usize, usize), allowed: f64) -> Option<f64> {
    if depth == total {
        return Some(0.0);
    }
    // Hits fall about exponentially in the root of a rank's odds, which also makes them end with the ranking.
    let place = |rank: f64| (rank / (total as f64 + 1.0 - rank)).sqrt();
    let (count, mut hits) = ((hits.len() / 4).max(MIN_MEASURED_HITS).min(hits.len() / 2), hits.to_vec());
    let first = hits.len() - count;
    let (_, &mut before, last) = hits.select_nth_unstable(first - 1);
    let start = place(f64::from(before) + 1.0);
    let scaled = |rank: f64| (place(rank) - start) / (place(depth as f64) - start);
    let mean = last.iter().map(|&rank| scaled(f64::from(rank) + 0.5)).sum::<f64>() / count as f64;
    let share = |mean: f64| {
        let rate = rate_with_mean(mean);
        let to_come = count as f64 * (-rate * (scaled(total as f64) - 1.0)).exp_m1() / -rate.exp_m1();
        let to_come = to_come.min((total - depth) as f64);
        to_come / (hits.len() as f64 + to_come)
    };
    (share(mean * (1.0 + CAUTION / (count as f64).sqrt())) <= allowed).then(|| share(mean))
}

/// The rate of the exponential distribution, cut off at 1, that has this mean. It is negative above a half, and never 0.
fn rate_with_mean(mean: f64) -> f64 {
    let (mut low, mut high) = (-16.0_f64, 1.0 / mean);
    for _ in 0..24 {
        let rate = low.midpoint(high) + 1e-9;
        if 1.0 / rate - 1.0 / rate.exp_m1() > mean { low = rate } else { high = rate }
    }
    low.midpoint(high) + 1e-9
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOTAL: usize = 1_000_000;

    #[test]
    fn hits_that_thin_out_are_carried_on() {
        // The root of a hit's rank is exponential with a mean of 20, so e⁻³ of them lie beyond rank 3,600.
        let all = (0..1_000).map(|hit| (20.0 * (1.0 - (f64::from(hit) + 0.5) / 1_000.0).ln()).powi(2) as u32);
        let hits = Vec::from_iter(all.filter(|&rank| rank < 3_600));
        let misses = misses_within(&hits, (3_600, TOTAL), 0.1).unwrap();
        assert!((misses - 0.05).abs() < 0.005, "{misses}");
        assert_eq!(misses_within(&hits, (3_600, TOTAL), 0.05), None);
    }

    #[test]
    fn hits_that_keep_coming_end_only_with_the_ranking() {
        let hits = Vec::from_iter((0..5_000).step_by(50));
        assert_eq!(misses_within(&hits, (5_000, TOTAL), 0.5), None);
        assert_eq!(misses_within(&hits, (5_000, 5_000), 0.0), Some(0.0));
    }
}
