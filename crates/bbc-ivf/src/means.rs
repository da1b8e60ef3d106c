//! The mean of each list's rows.

use bbc_simd::Simd;
use bbc_simd::internal::vectorize;

/// Running sums for each list, in double precision and in row order, so that they are repeatable.
#[derive(Clone, Debug)]
pub struct Means {
    dim: usize,
    sums: Vec<f64>,
    counts: Vec<usize>,
}

impl Means {
    /// No rows yet in any of `lists` lists.
    pub fn new(lists: usize, dim: usize) -> Self {
        Self { dim, sums: vec![0.0; lists * dim], counts: vec![0; lists] }
    }

    /// The mean of all `rows`; zeros for none.
    pub fn of(rows: &[f32], dim: usize) -> Vec<f32> {
        let mut means = Self::new(1, dim);
        means.add(rows, std::iter::repeat(0));
        means.mean(0).collect()
    }

    /// Adds each row to its list.
    pub fn add(&mut self, rows: &[f32], lists: impl IntoIterator<Item = u32>) {
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                for (row, list) in rows.chunks_exact(self.dim).zip(lists) {
                    self.counts[list as usize] += 1;
                    for (sum, &value) in self.sums[list as usize * self.dim..].iter_mut().zip(row) {
                        *sum += f64::from(value);
                    }
                }
            },
        );
    }

    /// The rows in each list.
    pub fn counts(&self) -> &[usize] {
        &self.counts
    }

    /// The mean of a list; zeros if it is empty.
    pub fn mean(&self, list: usize) -> impl Iterator<Item = f32> {
        let count = self.counts[list].max(1) as f64;
        self.sums[list * self.dim..][..self.dim].iter().map(move |sum| (sum / count) as f32)
    }

    /// The means of the lists that have rows.
    pub fn of_used_lists(&self) -> Vec<f32> {
        (0..self.counts.len())
            .filter(|&list| self.counts[list] > 0)
            .flat_map(|list| self.mean(list))
            .collect()
    }
}
