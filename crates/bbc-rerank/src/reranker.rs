//! What all re-ranking methods take and give.

/// A source of exact distances. Closures of the same shape are one.
pub trait Distances {
    /// Appends one distance for each row to `out`. Rows come in batches, so that their reads can overlap.
    fn append(&mut self, rows: &[u32], out: &mut Vec<f32>);
}

impl<F: FnMut(&[u32], &mut Vec<f32>)> Distances for F {
    fn append(&mut self, rows: &[u32], out: &mut Vec<f32>) {
        self(rows, out);
    }
}

/// The estimated distances of some rows, usually those of one list.
#[derive(Clone, Copy, Debug)]
pub struct Estimates<'a> {
    pub(crate) rows: &'a [u32],
    pub(crate) values: &'a [f32],
    deviations: &'a [f32],
    reach: f32,
    pub(crate) scanned: usize,
}

impl<'a> Estimates<'a> {
    /// An estimate for each row, without bounds.
    ///
    /// # Panics
    /// If the lengths differ.
    pub fn new(rows: &'a [u32], values: &'a [f32]) -> Self {
        assert_eq!(rows.len(), values.len(), "each row needs one estimate");
        Self { rows, values, deviations: &[], reach: 0.0, scanned: rows.len() }
    }

    /// Says that each true distance lies within `reach` times its row's deviation of the estimate.
    ///
    /// # Panics
    /// If there is not one deviation for each row.
    #[must_use]
    pub fn with_bounds(self, deviations: &'a [f32], reach: f32) -> Self {
        assert_eq!(self.rows.len(), deviations.len(), "each row needs one deviation");
        Self { deviations, reach, ..self }
    }

    /// Says that `scanned` rows were estimated, and the others left out for being beyond the
    /// [`limit`](Reranker::limit).
    #[must_use]
    pub fn out_of(self, scanned: usize) -> Self {
        Self { scanned, ..self }
    }

    /// Each row's lower bound (`side` -1) or upper bound (`side` 1).
    pub(crate) fn bounds(&self, side: f32) -> impl Iterator<Item = f32> + use<'a> {
        // Without bounds the reach is 0, so any slice of the right length will do.
        let deviations = if self.deviations.is_empty() { self.values } else { self.deviations };
        let reach = side * self.reach;
        self.values
            .iter()
            .zip(deviations)
            .map(move |(&value, deviation)| if reach == 0.0 { value } else { value + reach * deviation })
    }
}

/// A way from estimates to the top k. Each method has its own `start`, to call before every query.
///
/// Only this crate implements it, so that it can grow.
pub trait Reranker: sealed::Sealed {
    /// A row whose lower bound is above this cannot matter any more, so it need not be pushed.
    fn limit(&self) -> f32;

    /// Takes the next estimates, nearest lists first.
    fn push(&mut self, estimates: Estimates<'_>, exact: &mut dyn Distances);

    /// Settles the rows that are still in doubt, and ends the query.
    fn finish(&mut self, exact: &mut dyn Distances) -> &Shortlist;
}

pub(crate) mod sealed {
    #[allow(unreachable_pub, reason = "a public trait names it")]
    pub trait Sealed {}
}

/// The top k: the rows that are in it for certain, and then the best of those with exact distances.
#[derive(Clone, Debug, Default)]
pub struct Shortlist {
    pub(crate) k: usize,
    pub(crate) certain: Vec<u32>,
    pub(crate) scored: Vec<u32>,
    pub(crate) distances: Vec<f32>,
}

impl Shortlist {
    /// At most k rows whose bounds alone put them into the top k.
    pub fn certain(&self) -> &[u32] {
        &self.certain
    }

    /// The rows that compete for the other places.
    pub fn scored(&self) -> &[u32] {
        &self.scored
    }

    /// The exact distance of each [`scored`](Self::scored) row.
    pub fn distances(&self) -> &[f32] {
        &self.distances
    }

    /// The top k rows, in no promised order.
    pub fn top_rows(&self) -> Vec<u32> {
        let mut sorter = bbc_collector::internal::Sorter::default();
        let rows: Vec<_> = self.scored.iter().map(|&row| row.into()).collect();
        let best_first = sorter.sort(&self.distances, &rows).map(|(_, row)| row as u32);
        self.certain.iter().copied().chain(best_first).take(self.k).collect()
    }

    pub(crate) fn reset(&mut self, k: usize) {
        self.k = k;
        self.certain.clear();
        self.scored.clear();
        self.distances.clear();
    }

    /// Adds `rows` with their exact distances, and returns those.
    pub(crate) fn score(&mut self, rows: &[u32], exact: &mut dyn Distances) -> &[f32] {
        let start = self.distances.len();
        self.scored.extend_from_slice(rows);
        exact.append(rows, &mut self.distances);
        &self.distances[start..]
    }

    pub(crate) fn capacity_bytes(&self) -> usize {
        4 * (self.certain.capacity() + self.scored.capacity() + self.distances.capacity())
    }
}
