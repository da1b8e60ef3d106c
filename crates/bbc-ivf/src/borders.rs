//! The borders between lists, and how far a row is from each.
//!
//! A border is the plane on which two centroids cost the same. A row that is further from it than from another row has that row on
//! its own side. Most pairs do not lie straight across a plane, so much smaller *gaps* are enough.

use bbc_simd::Simd;
use bbc_simd::internal::{ByteRows, Labels, Measure, PANEL_WIDTH, Panel, keep_at_most, vectorize};

use crate::list_id::ListId;
use crate::locality::order_by_locality;
use crate::means::Means;
use crate::shortlist::Shortlist;

/// The borders that a row crosses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reach {
    /// Only the lists in so many panels of neighbouring centroids count, those that look nearest to the row.
    pub panels: usize,
    /// The widest gap.
    pub gap: f32,
}

impl Reach {
    /// Across every border.
    pub const ALL: Self = Self { panels: usize::MAX, gap: f32::INFINITY };
    /// Across none.
    pub const NONE: Self = Self { panels: 0, gap: f32::NEG_INFINITY };
}

/// The borders between some lists.
#[derive(Debug)]
pub struct Borders {
    simd: Simd,
    centre: Vec<f32>,
    /// The list of each column of the panels, its centroid less the centre, and the squared norm of that.
    lists: Vec<u32>,
    centroids: Vec<f32>,
    squared_norms: Vec<f32>,
    /// What a score is before the product is taken off. It differs from the cost, or from half of it, by a constant of the row.
    offsets: Vec<f32>,
    column_of: Vec<u32>,
    panels: Vec<Panel>,
    shortlist: Shortlist,
}

impl Borders {
    /// For these `lists`, at least one, given the `centroids` of all.
    pub fn new((centroids, dim): (&[f32], usize), lists: &[ListId], measure: Measure) -> Self {
        let (simd, centre) = (Simd::default(), Means::of(centroids, dim));
        let centroid = |list: u32| &centroids[list as usize * dim..][..dim];
        let order = order_by_locality(&Vec::from_iter(lists.iter().map(|list| centroid(list.0))));
        let lists = Vec::from_iter(order.into_iter().map(|at| lists[at as usize].0));
        let mut column_of = vec![0; centroids.len() / dim];
        (0..).zip(&lists).for_each(|(column, &list)| column_of[list as usize] = column);
        let centred = lists
            .iter()
            .flat_map(|&list| centroid(list).iter().zip(&centre).map(|(value, centre)| value - centre));
        let centroids = Vec::from_iter(centred);
        let offset = |centroid: &[f32]| match measure {
            Measure::SquaredDistance => simd.dot(centroid, centroid) / 2.0,
            Measure::NegatedDot => -simd.dot(centroid, &centre),
        };
        Self {
            squared_norms: centroids.chunks(dim).map(|centroid| simd.dot(centroid, centroid)).collect(),
            offsets: centroids.chunks(dim).map(offset).collect(),
            panels: centroids
                .chunks(PANEL_WIDTH * dim)
                .map(|columns| Panel::new(simd, columns, dim, offset))
                .collect(),
            shortlist: Shortlist::new(simd, &centroids, dim),
            simd,
            centre,
            lists,
            centroids,
            column_of,
        }
    }

    /// Passes `take` the number of each of a list's `rows`, and each other list within its reach with the gap to it.
    pub fn cross(
        &self,
        (list, rows): (ListId, &mut [f32]),
        reach: Reach,
        mut take: impl FnMut(usize, ListId, f32),
    ) {
        let (simd, own) = (self.simd, self.column_of[list.index()] as usize);
        let centroid = &self.centroids[own * self.centre.len()..][..self.centre.len()];
        let rounded = self.round(rows);
        let own_scores = Vec::from_iter(
            rows.chunks(centroid.len()).map(|row| self.offsets[own] - simd.dot(row, centroid)),
        );
        let mut meetings = vec![Vec::new(); self.panels.len()];
        if reach.panels < self.panels.len() {
            self.shortlist.plan_meetings(simd, (&rounded, reach.panels), &mut meetings);
        } else {
            meetings.fill(Vec::from_iter(0..rounded.count() as u32));
        }
        let (mut picked, mut own_rounded, mut scores) =
            (ByteRows::default(), ByteRows::default(), Vec::new());
        let (mut gaps, mut lists) = (Vec::new(), Vec::new());
        own_rounded.push(simd, centroid);
        for (number, met) in meetings.iter().enumerate().filter(|(_, met)| !met.is_empty()) {
            let (panel, first) = (&self.panels[number], number * PANEL_WIDTH);
            let (columns, mut scales) =
                (first..self.lists.len().min(first + PANEL_WIDTH), [[0.0; PANEL_WIDTH]]);
            panel.score(simd, &own_rounded, &mut scales, &mut []);
            // Centroids that bytes cannot tell apart are taken to lie as far apart as that error.
            let least = panel.deviation(&own_rounded, 0).max(f32::MIN_POSITIVE);
            for (scale, column) in scales[0].iter_mut().zip(columns.clone()) {
                let squared = self.squared_norms[own] + self.squared_norms[column]
                    - 2.0 * (self.offsets[column] - *scale);
                *scale = squared.max(least).sqrt().recip();
            }
            scores.resize(met.len(), [0.0; PANEL_WIDTH]);
            panel.score(
                simd,
                if met.len() == rounded.count() { &rounded } else { picked.pick(&rounded, met) },
                &mut scores,
                &mut [],
            );
            let mut is_near = vec![false; met.len()];
            vectorize(
                simd,
                #[inline(always)]
                || {
                    for ((scores, &row), is_near) in scores.iter_mut().zip(met).zip(&mut is_near) {
                        scores
                            .iter_mut()
                            .zip(&scales[0])
                            .for_each(|(score, scale)| *score = (*score - own_scores[row as usize]) * scale);
                        *is_near = scores.iter().fold(false, |any, &gap| any | (gap <= reach.gap));
                    }
                },
            );
            for ((scores, &row), _) in scores.iter().zip(met).zip(is_near).filter(|&(_, is_near)| is_near) {
                gaps.clear();
                lists.clear();
                let near = (&scores[..columns.len()], Labels::Each(&self.lists[columns.clone()]));
                keep_at_most(simd, near, 1.0, reach.gap, (&mut gaps, &mut lists));
                lists
                    .iter()
                    .zip(&gaps)
                    .filter(|&(&other, _)| other != list.0)
                    .for_each(|(&other, &gap)| take(row as usize, ListId(other), gap));
            }
        }
    }

    /// The least reach with which a `row` of a list gets to the `other`.
    pub fn reach_to(&self, (list, row): (ListId, &mut [f32]), other: ListId) -> Reach {
        let scores = self.shortlist.scores(self.simd, &self.round(&mut row.to_vec()));
        let own = scores[self.column_of[other.index()] as usize / PANEL_WIDTH];
        let mut reach = Reach { panels: scores.iter().filter(|&&score| score <= own).count(), ..Reach::ALL };
        self.cross((list, row), reach, |_, each, gap| {
            reach.gap = if each == other { gap } else { reach.gap }
        });
        reach
    }

    /// Takes the centre off the `rows`.
    fn round(&self, rows: &mut [f32]) -> ByteRows {
        let mut rounded = ByteRows::default();
        for row in rows.chunks_exact_mut(self.centre.len()) {
            row.iter_mut().zip(&self.centre).for_each(|(value, centre)| *value -= centre);
            rounded.push(self.simd, row);
        }
        rounded
    }
}
