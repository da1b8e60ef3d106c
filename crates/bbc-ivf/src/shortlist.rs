//! Which panels of centroids are worth scoring for a row.
//!
//! Centroids that lie near each other share a panel, and every eight of them are stood for by their mean. A row is
//! scored with all those means, and then only with the panels that hold the best of them.

use std::hint::select_unpredictable;

use bbc_collector::internal::{from_ordered, ordered};
use bbc_simd::Simd;
use bbc_simd::internal::{ByteRows, PANEL_WIDTH, Panel, vectorize};

use crate::locality::LEAF;
use crate::means::Means;

const LEAVES_PER_PANEL: usize = PANEL_WIDTH / LEAF;
/// The panels whose means lie in the lanes of one vector.
const SIDE_BY_SIDE: usize = 16;
const BISECTIONS: usize = 7;

/// A panel whose scores are half the squared distances to `centroids`, less the row's part, which all share.
pub(crate) fn distance_panel(simd: Simd, centroids: &[f32], dim: usize) -> Panel {
    Panel::new(simd, centroids, dim, |centroid| simd.dot(centroid, centroid) / 2.0)
}

/// The best score among a panel's means, for 16 panels.
type Scores = [f32; SIDE_BY_SIDE];

#[derive(Clone, Debug)]
pub(crate) struct Shortlist {
    /// Two panels of means for every 16 of centroids. Column c belongs to number c % 16 of those.
    means: Vec<Panel>,
}

impl Shortlist {
    /// For `centroids` in the order of `order_by_locality`.
    pub(crate) fn new(simd: Simd, centroids: &[f32], dim: usize) -> Self {
        let mut means = Vec::new();
        for panels in centroids.chunks(SIDE_BY_SIDE * PANEL_WIDTH * dim) {
            let leaves: Vec<_> = panels.chunks(LEAF * dim).collect();
            let leaf =
                |column: usize| leaves.get(column % SIDE_BY_SIDE * LEAVES_PER_PANEL + column / SIDE_BY_SIDE);
            for first in (0..SIDE_BY_SIDE * LEAVES_PER_PANEL).step_by(PANEL_WIDTH) {
                let mut columns = first..first + PANEL_WIDTH;
                let values: Vec<_> = columns
                    .clone()
                    .flat_map(|column| Means::of(leaf(column).unwrap_or(&&[][..]), dim))
                    .collect();
                let offset = |mean: &[f32]| {
                    columns.next().and_then(leaf).map_or(f32::INFINITY, |_| simd.dot(mean, mean) / 2.0)
                };
                means.push(Panel::new(simd, &values, dim, offset));
            }
        }
        Self { means }
    }

    /// The scores that a row has: one for each panel, and then `f32::MAX`.
    pub(crate) fn width(&self) -> usize {
        self.means.len() * PANEL_WIDTH / LEAVES_PER_PANEL
    }

    /// Replaces the `meetings` of each panel by the rows that have it among their best `length`, or hardly more.
    pub(crate) fn plan_meetings(
        &self,
        simd: Simd,
        (rows, length): (&ByteRows, usize),
        meetings: &mut [Vec<u32>],
    ) {
        let scores = self.scores(simd, rows);
        let (width, mut limits) = (self.width(), vec![0.0; rows.count()]);
        vectorize(
            simd,
            #[inline(always)]
            || {
                for (limit, scores) in limits.iter_mut().zip(scores.chunks_exact(width)) {
                    *limit = limit_for(scores, length);
                }
            },
        );
        for (panel, met) in meetings.iter_mut().enumerate() {
            let mut count = 0;
            met.resize(limits.len(), 0);
            for (row, limit) in limits.iter().enumerate() {
                met[count] = row as u32;
                count += usize::from(scores[row * width + panel] <= *limit);
            }
            met.truncate(count);
        }
    }

    /// For each row and then each panel, the best score among the panel's means.
    pub(crate) fn scores(&self, simd: Simd, rows: &ByteRows) -> Vec<f32> {
        let (mut best, mut scores) =
            (vec![f32::MAX; rows.count() * self.width()], vec![[0.0; PANEL_WIDTH]; rows.count()]);
        for (number, means) in self.means.iter().enumerate() {
            means.score(simd, rows, &mut scores, &mut []);
            let group = number * PANEL_WIDTH / (SIDE_BY_SIDE * LEAVES_PER_PANEL);
            vectorize(
                simd,
                #[inline(always)]
                || {
                    for (best, scores) in best.chunks_exact_mut(self.width()).zip(&scores) {
                        let best: &mut Scores = &mut best.as_chunks_mut().0[group];
                        let mut least = *best;
                        for scores in scores.as_chunks::<SIDE_BY_SIDE>().0 {
                            least.iter_mut().zip(scores).for_each(|(least, &score)| {
                                *least = if score < *least { score } else { *least }
                            });
                        }
                        *best = least;
                    }
                },
            );
        }
        best
    }
}

/// A limit that at least `count` of a row's `scores` are under, and hardly more. Unlike a selection, bisection takes
/// no branch.
#[inline(always)]
fn limit_for(scores: &[f32], count: usize) -> f32 {
    let (min, max) = scores.iter().fold((u32::MAX, 0), |(min, max), &score| {
        (min.min(ordered(score)), max.max(if score < f32::MAX { ordered(score) } else { 0 }))
    });
    let (mut low, mut high) = (from_ordered(min), from_ordered(max.max(min)));
    for _ in 0..BISECTIONS {
        let middle = 0.5 * low + 0.5 * high;
        let is_enough = scores.iter().map(|&score| u32::from(score <= middle)).sum::<u32>() >= count as u32;
        (low, high) = select_unpredictable(is_enough, (low, middle), (middle, high));
    }
    high
}
