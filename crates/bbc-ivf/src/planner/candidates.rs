//! The lists that a query has forecasts for: the nearest by centroid, and twice as many whenever the farther half
//! turns out to matter.

use bbc_collector::internal::Selector;
use bbc_simd::Simd;
use bbc_simd::internal::{Labels, keep_at_most, vectorize};
use bytemuck::TransparentWrapper;

use crate::list_id::ListId;

/// With full caution, no deviation is taken to be under this share of the typical one.
const CAUTIOUS_FLOOR: f32 = 0.8;
/// The typical deviation is the median of so many lists'.
const MEDIAN_OF: usize = 15;

/// Some lists, and the forecast of each that the caller is to fill in.
#[derive(Debug)]
pub struct Forecasts<'a> {
    /// The lists.
    pub lists: &'a [ListId],
    /// The cost of each one's centroid, to replace by the mean cost of its rows.
    pub means: &'a mut [f32],
    /// To set to one over the standard deviation of those costs.
    pub inv_std: &'a mut [f32],
}

/// A list's *place* is its position in these arrays.
#[derive(Debug, Default)]
pub(super) struct CandidateLists {
    pub(super) lists: Vec<u32>,
    pub(super) means: Vec<f32>,
    pub(super) inv_std: Vec<f32>,
    /// The eligible rows of each, and 0 once it has been named.
    pub(super) waiting: Vec<u32>,
    /// The place of the first of the lists that were added last.
    pub(super) far_start: usize,
    /// The cost of each centroid in the index; infinite once its list is a candidate, or if it has no rows.
    others: Vec<f32>,
    /// The lists with rows that are not candidates.
    pub(super) left: usize,
    typical_inv_std: f32,
}

impl CandidateLists {
    pub(super) fn start(&mut self, costs: &[f32], used_lists: usize) {
        self.others.clear();
        self.others.extend_from_slice(costs);
        self.left = used_lists;
        self.lists.clear();
        self.means.clear();
        self.inv_std.clear();
        self.waiting.clear();
    }

    /// Adds the next `count` nearest lists, and any that tie with them, in the order of their numbers. Their `means`
    /// are the costs of their centroids until they are forecast.
    pub(super) fn add(&mut self, count: usize, rows: &[u32], (simd, selector): (Simd, &mut Selector)) {
        let farthest = if count < self.left { selector.kth_smallest(&self.others, count) } else { None };
        self.far_start = self.lists.len();
        let kept = (&mut self.means, &mut self.lists);
        keep_at_most(simd, (&self.others, Labels::From(0)), 1.0, farthest.unwrap_or(f32::MAX), kept);
        let added = &self.lists[self.far_start..];
        added.iter().for_each(|&list| self.others[list as usize] = f32::INFINITY);
        self.waiting.extend(added.iter().map(|&list| rows[list as usize]));
        self.left -= added.len();
    }

    /// Has `read` forecast the lists that have none yet.
    ///
    /// Sketches are noisy, so each deviation is drawn a quarter of the way to the typical one, on a logarithmic scale.
    /// On `tokens`, `floats` and `sift`, that finds the same neighbours in 3 to 25% fewer rows.
    pub(super) fn forecast(&mut self, (simd, caution): (Simd, f64), read: &mut impl FnMut(Forecasts<'_>)) {
        let start = self.inv_std.len();
        self.inv_std.resize(self.lists.len(), 0.0);
        let (means, inv_std) = (&mut self.means[start..], &mut self.inv_std[start..]);
        read(Forecasts { lists: ListId::wrap_slice(&self.lists[start..]), means, inv_std });
        if start == 0 {
            let mut some: [f32; MEDIAN_OF] =
                std::array::from_fn(|at| inv_std[at * inv_std.len() / MEDIAN_OF]);
            self.typical_inv_std = *some.select_nth_unstable_by(MEDIAN_OF / 2, f32::total_cmp).1;
        }
        // Where most lists are single points, there is no typical deviation.
        let typical = self.typical_inv_std;
        if typical.is_normal() && typical < f32::MAX {
            let (most, typical) = (typical / (CAUTIOUS_FLOOR * caution as f32), typical.sqrt().sqrt());
            vectorize(
                simd,
                #[inline(always)]
                || {
                    inv_std
                        .iter_mut()
                        .for_each(|value| *value = (value.sqrt() * value.sqrt().sqrt() * typical).min(most))
                },
            );
        }
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        16 * self.lists.capacity() + 4 * self.others.capacity()
    }
}
