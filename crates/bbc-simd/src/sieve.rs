//! Exact search for many queries: a matrix product on bytes, with a strict bound on its error, rules out most
//! pairs of a query and a row. It only filters, so the pairs that are left get the same costs as ever.
//!
//! Queries q are rounded relative to their mean o, and a tile's rows x relative to theirs, c. With r = x − c, the
//! cost is `cost(q, c) + γ · (offset − ⟨q − o, r⟩)`:
//!
//! | Measure | γ | offset |
//! | --- | --- | --- |
//! | Squared distance | 2 | ‖r‖² / 2 + ⟨c − o, r⟩ |
//! | Negated dot | 1 | ⟨−o, r⟩ |

use crate::Simd;
use crate::bytes::vectorize;
use crate::distance::{Element, Measure, costs, widen};
use crate::gather::{Gather, Rows};
use crate::panel::{ByteRows, PANEL_WIDTH, Panel, VECTORS, norm};

/// A group of queries, ready to be held against tiles of rows.
#[derive(Debug)]
pub struct Sieve {
    simd: Simd,
    measure: Measure,
    queries: Vec<f32>,
    numbers: Vec<u32>,
    origin: Vec<f32>,
    rounded: ByteRows,
    tile: Vec<f32>,
    excess: Vec<f32>,
    /// For each panel of the tile, a bit for each query and row.
    marks: Vec<[u16; VECTORS]>,
}

impl Sieve {
    /// A sieve for `queries` of `dim` values each, of which there must be some.
    pub fn new(simd: Simd, measure: Measure, queries: Vec<f32>, dim: usize) -> Self {
        let (mut centred, mut rounded) = (queries.clone(), ByteRows::default());
        let origin = take_off_mean(simd, &mut centred, dim);
        centred.chunks_exact(dim).for_each(|query| rounded.push(simd, query));
        let numbers = (0..(queries.len() / dim) as u32).collect();
        Self {
            simd,
            measure,
            queries,
            numbers,
            origin,
            rounded,
            tile: Vec::new(),
            excess: Vec::new(),
            marks: Vec::new(),
        }
    }

    /// The values of a query.
    pub fn query(&self, number: usize) -> &[f32] {
        &self.queries[number * self.origin.len()..][..self.origin.len()]
    }

    /// Holds each query against the gathered rows, for [`survivors`](Self::survivors).
    pub fn sift(&mut self, element: Element<'_>, rows: &Gather<'_>, limits: &[f32]) {
        let (simd, dim, is_distance) =
            (self.simd, self.origin.len(), self.measure == Measure::SquaredDistance);
        widen(simd, dim, element, rows, (&mut self.tile, &mut self.excess));
        let (centre, mut centre_costs) = (take_off_mean(simd, &mut self.tile, dim), Vec::new());
        let queries = Gather::new(Rows::of_floats(&self.queries, dim), &self.numbers);
        costs(simd, self.measure, &centre, Element::F32, &queries, &mut centre_costs);
        let shift = |(centre, origin): (&f32, &f32)| if is_distance { centre - origin } else { -origin };
        let shift: Vec<_> = centre.iter().zip(&self.origin).map(shift).collect();
        let (shift_norm, centre_norm) = (norm(simd, &shift), norm(simd, &centre));
        // Sums of 16 lanes lose half a unit in the last place at each step. This is several times that, for the
        // terms above and for the cost that they stand for.
        let precision = (dim / 4 + 64) as f32 * f32::EPSILON;

        self.marks.resize(rows.len().div_ceil(PANEL_WIDTH) * limits.len(), [0; VECTORS]);
        let (mut excess, mut bounds) = (self.excess.iter(), vec![0.0; limits.len()]);
        for (rows, marks) in self.tile.chunks(PANEL_WIDTH * dim).zip(self.marks.chunks_mut(limits.len())) {
            let panel = Panel::new(simd, rows, dim, |row| {
                let excess = excess.next().unwrap_or(&0.0);
                simd.dot(&shift, row) + if is_distance { (simd.dot(row, row) - excess) / 2.0 } else { 0.0 }
            });
            let radius = panel.largest_norm();
            for (query, (bound, (limit, cost))) in
                bounds.iter_mut().zip(limits.iter().zip(&centre_costs)).enumerate()
            {
                let reach = self.rounded.norm(query) + shift_norm;
                let (size, share) = if is_distance {
                    ((reach + radius).powi(2), 0.5)
                } else {
                    (reach * (centre_norm + radius), 1.0)
                };
                *bound = (limit - cost) * share + precision * size + f32::MIN_POSITIVE;
            }
            panel.mark_within(simd, &self.rounded, &mut bounds, marks);
        }
    }

    /// Replaces `survivors` by the `labels` of those rows of the tile that may cost at most the query's limit.
    pub fn survivors(&self, query: usize, labels: &[u32], survivors: &mut Vec<u32>) {
        survivors.clear();
        for (labels, marks) in
            labels.chunks(PANEL_WIDTH).zip(self.marks[query..].iter().step_by(self.numbers.len()))
        {
            let mut marks = marks.iter().rev().fold(0, |all, &marks| all << 16 | u64::from(marks));
            marks &= u64::MAX >> (PANEL_WIDTH - labels.len());
            while marks != 0 {
                survivors.push(labels[marks.trailing_zeros() as usize]);
                marks &= marks - 1;
            }
        }
    }
}

/// Centres `rows` on about their mean, which it returns. Any centre would be right, and a near one is sharper.
fn take_off_mean(simd: Simd, rows: &mut [f32], dim: usize) -> Vec<f32> {
    const MAX_SAMPLED: usize = 64;
    let (mut mean, stride) = (vec![0.0; dim], (rows.len() / dim).div_ceil(MAX_SAMPLED));
    let share = 1.0 / (rows.len() / dim).div_ceil(stride) as f32;
    vectorize(
        simd,
        #[inline(always)]
        || {
            for row in rows.chunks_exact(dim).step_by(stride) {
                mean.iter_mut().zip(row).for_each(|(mean, value)| *mean += share * value);
            }
            for row in rows.chunks_exact_mut(dim) {
                row.iter_mut().zip(&mean).for_each(|(value, mean)| *value -= mean);
            }
        },
    );
    mean
}
