//! The rows that a pilot has refined, each of which stands for several.

use bbc_simd::Simd;
use bbc_simd::internal::{Labels, finite, keep_at_most, vectorize};

use super::weighted::Weighted;

/// The refined rows of one visit to a list.
#[derive(Clone, Copy, Debug)]
pub(in crate::search) struct Refined<'a> {
    pub(in crate::search) slots: &'a [u32],
    /// The better estimates; NaN for a row that the query excludes.
    pub(in crate::search) costs: &'a [f32],
    /// The scan's estimates, and their standard deviations.
    pub(in crate::search) estimates: &'a [f32],
    pub(in crate::search) deviations: &'a [f32],
}

/// One of them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Row {
    pub(super) cost: f32,
    pub(super) estimate: f32,
    pub(super) deviation: f32,
    /// Its list's standard score.
    pub(super) score: f32,
}

impl Row {
    /// The least margin above `limit` at which a scan keeps it.
    #[inline(always)]
    pub(super) fn excess(self, limit: f32) -> f32 {
        self.in_deviations(self.estimate - limit)
    }

    #[inline(always)]
    pub(super) fn in_deviations(self, cost: f32) -> f32 {
        cost / if self.deviation > f32::MIN_POSITIVE { self.deviation } else { f32::MIN_POSITIVE }
    }
}

/// Rows, as arrays of one length.
#[derive(Debug, Default)]
pub(super) struct Sample {
    pub(super) slots: Vec<u32>,
    /// The number of each row's list among those that were searched.
    lists: Vec<u32>,
    pub(super) costs: Vec<f32>,
    estimates: Vec<f32>,
    deviations: Vec<f32>,
    /// The rows that each stands for.
    weights: Vec<f32>,
    scores: Vec<f32>,
    picked: (Vec<f32>, Vec<f32>),
    places: Vec<u32>,
}

impl Sample {
    pub(super) const ROW_BYTES: usize = 40;

    pub(super) fn clear(&mut self) {
        self.drop_above(f32::NAN);
    }

    #[inline]
    pub(super) fn add(&mut self, list: usize, weight: u32, rows: Refined<'_>) {
        self.slots.extend_from_slice(rows.slots);
        self.costs.extend_from_slice(rows.costs);
        self.estimates.extend_from_slice(rows.estimates);
        self.deviations.extend_from_slice(rows.deviations);
        self.lists.resize(self.slots.len(), list as u32);
        self.weights.resize(self.slots.len(), weight as f32);
    }

    /// Drops the rows that cost more than `limit`, or NaN.
    pub(super) fn drop_above(&mut self, limit: f32) {
        let Self { slots, lists, costs, estimates, deviations, weights, picked: (kept, _), places, .. } =
            self;
        kept.clear();
        places.clear();
        keep_at_most(Simd::default(), (costs, Labels::From(0)), 1.0, limit, (kept, places));
        if kept.len() < costs.len() {
            std::mem::swap(costs, kept);
            [slots, lists].into_iter().for_each(|column| keep(column, places));
            [estimates, deviations, weights].into_iter().for_each(|column| keep(column, places));
        }
    }

    /// Gives each row the score of its list.
    pub(super) fn set_scores(&mut self, of_lists: &[f32]) {
        self.scores.clear();
        self.scores.extend(self.lists.iter().map(|&list| of_lists[list as usize]));
    }

    pub(super) fn by_cost(&self) -> Weighted<'_> {
        Weighted(&self.costs, &self.weights)
    }

    /// The weight that a row has on average, if rows are drawn by their weights.
    pub(super) fn typical_weight(&self) -> f32 {
        let weights = Weighted(&self.weights, &self.weights);
        (weights.sum(|weight| weight) / weights.total()).max(1.0)
    }

    /// The `value` of each row that `is_picked`.
    #[inline(always)]
    pub(super) fn pick(
        &mut self,
        is_picked: impl Fn(Row) -> bool,
        value: impl Fn(Row) -> f32,
    ) -> Weighted<'_> {
        let (len, (values, weights)) = (self.costs.len(), &mut self.picked);
        [&mut *values, weights, &mut self.scores].into_iter().for_each(|column| column.resize(len, 0.0));
        let [costs, estimates, deviations, scores, own] =
            [&self.costs, &self.estimates, &self.deviations, &self.scores, &self.weights]
                .map(|column| &column[..len]);
        let (values, weights) = (&mut values[..len], &mut weights[..len]);
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                for at in 0..len {
                    let row = Row {
                        cost: costs[at],
                        estimate: estimates[at],
                        deviation: deviations[at],
                        score: scores[at],
                    };
                    let (value, weight) = (finite(value(row)), own[at]);
                    (values[at], weights[at]) = (value, if is_picked(row) { weight } else { 0.0 });
                }
            },
        );
        Weighted(values, weights)
    }
}

fn keep<T: Copy>(column: &mut Vec<T>, rising_places: &[u32]) {
    let values = &mut column[..];
    rising_places.iter().enumerate().for_each(|(to, &from)| values[to] = values[from as usize]);
    column.truncate(rising_places.len());
}
