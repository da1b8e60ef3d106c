//! Which lists to search next, and how many neighbours the others hold.
//!
//! A list's sketch gives the mean and the standard deviation of its costs for a query. Its *score* is the number of
//! deviations by which that mean lies above the threshold, and the lowest scores go first: a wide list far away can hold
//! more neighbours than a narrow one nearby. The share of a list's rows that are hits falls about exponentially with its score.
//! How fast differs from data to data and from query to query, so that is measured on the lists that have been searched.

use bbc_collector::internal::{from_ordered, ordered};
use bbc_ivf::internal::ListId;
use bbc_simd::Simd;
use bbc_simd::internal::{Labels, finite, keep_at_most, vectorize};

use super::Probe;
use super::weighted::{Weighted, bisect, rough_exp, total};

/// The slope of that fall until hits say otherwise: that of the logistic curve which is closest to the normal distribution.
const USUAL_SLOPE: f32 = 1.702;
/// The slopes that are believed. `tokens` has about 1.9, `floats` 3, and Gaussian clusters 5.
const SLOPES: [f32; 2] = [1.0, 7.0];
/// The usual slope weighs as much as so many hits. With 12, `floats` scans half as much again at k = 10.
const SLOPE_PRIOR: f32 = 2.5;
/// The lists left are taken to hold at least this share of the hits of the outer half, in case their sketches say nothing. Without
/// it, rows of very uneven length get 0.90 for 0.95 at k = 10.
const MIN_UNSEEN_SHARE: f32 = 0.25;

/// A round, or a half of the rows, may be so many times too large.
const SLACK: f32 = 1.1;

/// What is known of the nearest lists before any is read, as arrays of one length.
#[derive(Debug, Default)]
pub(in crate::search) struct Forecasts {
    pub(in crate::search) lists: Vec<u32>,
    /// The cost of the centroid.
    pub(in crate::search) bases: Vec<f32>,
    /// The eligible rows.
    pub(in crate::search) rows: Vec<f32>,
    /// The mean of their costs, and one over their standard deviation.
    pub(in crate::search) means: Vec<f32>,
    pub(in crate::search) inv_std: Vec<f32>,
    /// The lowest cost that there can be, if costs are a constant away from squared distances.
    pub(in crate::search) floor: Option<f32>,
    /// The centroids of all other lists cost more than this. At `f32::MAX`, none of those can be probed.
    pub(in crate::search) farthest: f32,
}

impl Forecasts {
    pub(super) fn clear(&mut self) {
        self.lists.clear();
        [&mut self.bases, &mut self.rows, &mut self.means, &mut self.inv_std]
            .into_iter()
            .for_each(Vec::clear);
        self.farthest = f32::NEG_INFINITY;
    }

    pub(super) fn is_complete(&self) -> bool {
        self.farthest == f32::MAX
    }
}

/// A list's score. Squared distances are skewed where few dimensions count, so that far lists would look too promising. Above a
/// `floor`, the score is therefore that of the costs' roots. With the plain one, `floats` probes 30% more lists at k = 10.
#[inline(always)]
fn score(mean: f32, inv_std: f32, threshold: f32, floor: Option<f32>) -> f32 {
    let ratio = finite(floor.map_or(1.0, |floor| (threshold - floor) / (mean - floor))).clamp(0.0, 1.0);
    finite((mean - threshold) * inv_std * 2.0 / (1.0 + ratio.sqrt()))
}

/// What the searched lists show: the share of a list's rows that are hits is `level * exp(-slope * (score - origin))`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Decay {
    origin: f32,
    slope: f32,
    level: f32,
}

impl Decay {
    /// Lists under the threshold all count as alike.
    #[inline(always)]
    fn rate(self, score: f32) -> f32 {
        self.level * rough_exp(self.slope * (self.origin - if score > 0.0 { score } else { 0.0 }))
    }
}

/// The neighbours that the lists which have not been searched seem to hold.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Unseen {
    /// In those that have forecasts. The others are judged by the farther half of those, searched or not.
    pub(super) near: f32,
    pub(super) far: f32,
}

#[derive(Debug, Default)]
pub(in crate::search) struct Ranking {
    pub(in crate::search) forecasts: Forecasts,
    /// The lists that have been searched, by their places in the forecasts, and their rows.
    searched: Vec<u32>,
    searched_rows: Vec<f32>,
    searched_scores: Vec<f32>,
    /// The farther half of the forecasts has centroids that cost more than this.
    middle: f32,
    /// For all lists with forecasts: the rows that have not been searched, the scores, and the hits that are expected among
    /// all rows and among those.
    left: Vec<f32>,
    scores: Vec<f32>,
    all_hits: Vec<f32>,
    hits: Vec<f32>,
    taken: (Vec<f32>, Vec<u32>),
}

impl Ranking {
    /// Takes all lists as not searched.
    pub(super) fn restart(&mut self) {
        self.searched.clear();
        self.searched_rows.clear();
        self.left.clone_from(&self.forecasts.rows);
    }

    /// Has `more` extend the forecasts to so many lists.
    pub(super) fn extend(&mut self, count: usize, more: &mut impl FnMut(usize, &mut Forecasts)) {
        let (first, farthest) = (self.forecasts.lists.len(), self.forecasts.farthest);
        more(count, &mut self.forecasts);
        let Forecasts { bases, inv_std, rows, .. } = &mut self.forecasts;
        self.left.truncate(first);
        self.left.extend_from_slice(&rows[first..]);
        self.middle = match first {
            0 => Weighted(bases, rows).bound(Weighted(bases, rows).total() / 2.0, SLACK).unwrap_or(0.0),
            _ => farthest,
        };
        // A sketch is noisy, so its deviation is drawn a quarter of the way to the typical one, in logarithms.
        let (inv_std, rows) = (&mut inv_std[first..], &rows[first..]);
        let typical = Weighted(inv_std, rows).total()
            / Weighted(inv_std, rows).sum(|inverse| 1.0 / inverse.sqrt().sqrt());
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                inv_std
                    .iter_mut()
                    .for_each(|inverse| *inverse = finite(*inverse / inverse.sqrt().sqrt() * typical))
            },
        );
    }

    pub(in crate::search) fn searched(&self) -> usize {
        self.searched.len()
    }

    /// The list that was searched as this one, counting from 0.
    pub(in crate::search) fn probe(&self, number: usize) -> Probe {
        let place = self.searched[number] as usize;
        Probe { list: ListId(self.forecasts.lists[place]), base: self.forecasts.bases[place] }
    }

    pub(super) fn searched_rows(&self) -> f32 {
        total(&self.searched_rows)
    }

    pub(super) fn rows_left(&self) -> f32 {
        total(&self.left)
    }

    /// The score of each searched list at this threshold.
    pub(super) fn score_searched(&mut self, threshold: f32) -> &[f32] {
        let Forecasts { means, inv_std, floor, .. } = &self.forecasts;
        let score = |&place: &u32| score(means[place as usize], inv_std[place as usize], threshold, *floor);
        self.searched_scores.clear();
        self.searched_scores.extend(self.searched.iter().map(score));
        &self.searched_scores
    }

    /// Measures the decay from the `hits`, which have the scores of the last [`score_searched`](Self::score_searched) as their
    /// values and about `weight` each. Also returns those of the outer half of the searched rows.
    pub(super) fn measure(&self, hits: Weighted<'_>, weight: f32) -> (Decay, f32) {
        let lists = Weighted(&self.searched_scores, &self.searched_rows);
        let origin =
            self.searched_scores.iter().map(|&score| ordered(score)).min().map_or(0.0, from_ordered).max(0.0);
        let (depth, found) = (|score: f32| score.max(origin) - origin, hits.total().max(weight));
        // The slope at which the forecast hits have the mean score of the real ones.
        let real = hits.sum(depth) / found;
        let slope = bisect(SLOPES[0], SLOPES[1], |slope| {
            let decay = Decay { origin, slope, level: 1.0 };
            let forecast =
                lists.sum(|score| decay.rate(score) * depth(score)) / lists.sum(|score| decay.rate(score));
            found / weight * (forecast - real) * USUAL_SLOPE <= (slope / USUAL_SLOPE - 1.0) * SLOPE_PRIOR
        });
        // The level is that of the outer half, which says the most about what follows, with half a hit's weight for that of all.
        let decay = Decay { origin, slope, level: 1.0 };
        let inner = lists.bound(lists.total() / 2.0, SLACK).unwrap_or(f32::MAX);
        let outer_hits = hits.sum(|score| f32::from(score > inner));
        let outer = lists.sum(|score| if score > inner { decay.rate(score) } else { 0.0 });
        let prior = weight / 2.0;
        let level = (outer_hits + prior) / (outer + prior * lists.sum(|score| decay.rate(score)) / found);
        (Decay { level, ..decay }, MIN_UNSEEN_SHARE * outer_hits)
    }

    /// Scores all lists at this threshold, and forecasts the hits of those that have not been searched: `at_least` so many.
    pub(super) fn forecast(&mut self, threshold: f32, decay: Decay, at_least: f32) -> Unseen {
        let at_least = at_least * (self.rows_left() / self.searched_rows()).min(1.0);
        let Self { forecasts, left, scores, all_hits, hits, middle, .. } = self;
        let (len, floor) = (left.len(), forecasts.floor);
        let [scores, all_hits, hits] = [scores, all_hits, hits].map(|column| {
            column.resize(len, 0.0);
            &mut column[..len]
        });
        let [means, inv_std, rows, left] =
            [&forecasts.means, &forecasts.inv_std, &forecasts.rows, left].map(|column| &column[..len]);
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                for at in 0..len {
                    scores[at] = score(means[at], inv_std[at], threshold, floor);
                    let rate = decay.rate(scores[at]);
                    (all_hits[at], hits[at]) = (finite(rows[at] * rate), finite(left[at] * rate));
                }
            },
        );
        let (near, far) =
            (total(hits), Weighted(&forecasts.bases, all_hits).sum(|base| f32::from(base > *middle)));
        Unseen {
            near: if near > 0.0 { near.max(at_least) } else { 0.0 },
            far: if forecasts.is_complete() { 0.0 } else { far },
        }
    }

    /// The share of the last forecast that lies in the lists which are `probed`.
    pub(super) fn share_of_unseen(&self, probed: impl Fn(u32) -> bool) -> f32 {
        let hits = self.forecasts.lists.iter().zip(&self.hits);
        let within: f32 = hits.filter_map(|(&list, hits)| probed(list).then_some(hits)).sum();
        within / self.hits.iter().sum::<f32>().max(f32::MIN_POSITIVE)
    }

    /// Searches the lists with the nearest centroids that hold so many `rows`.
    pub(super) fn take_nearest(&mut self, rows: f32) {
        self.scores.clone_from(&self.forecasts.bases);
        self.take(rows, 1.0);
    }

    /// Searches the lists of the lowest scores, until they hold so many `rows` or this `share` of the forecast hits.
    pub(super) fn take(&mut self, rows: f32, share: f32) {
        let mut last =
            Weighted(&self.scores, &self.left).bound(rows.max(1.0), SLACK).unwrap_or(f32::INFINITY);
        if share < 1.0 {
            let hits = Weighted(&self.scores, &self.hits);
            let (wanted, slack) =
                (hits.sum(|_| share).max(f32::MIN_POSITIVE), 1.0 + (SLACK - 1.0) * (1.0 - share));
            if hits.up_to(last) > wanted {
                last = last.min(hits.bound(wanted, slack).unwrap_or(last));
            }
        }
        for (score, &rows) in self.scores.iter_mut().zip(&self.left) {
            *score = if rows > 0.0 { *score } else { f32::NAN };
        }
        let (scores, places) = &mut self.taken;
        scores.clear();
        places.clear();
        keep_at_most(Simd::default(), (&self.scores, Labels::From(0)), 1.0, last, (scores, places));
        self.searched.extend_from_slice(places);
        self.searched_rows.extend(places.iter().map(|&place| std::mem::take(&mut self.left[place as usize])));
    }
}

#[cfg(test)]
mod tests {
    use super::score;

    #[test]
    fn a_score_is_that_of_the_distances_where_costs_are_their_squares() {
        // Distances of 2 ± 0.25 have squares of about 4 ± 1.
        assert_eq!([score(4.0, 1.0, 1.0, Some(0.0)), score(3.0, 1.0, 0.0, Some(-1.0))], [4.0; 2]);
        assert_eq!([score(4.0, 1.0, 1.0, None), score(1.0, 1.0, 4.0, Some(0.0))], [3.0, -3.0]);
        assert_eq!(score(0.0, 1.0, 0.0, Some(0.0)), 0.0);
    }
}
