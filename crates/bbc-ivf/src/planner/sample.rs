//! A random sample of the lists that are not probed. Its hits show how far the fitted rates are off out there.

use bbc_simd::internal::CELLS;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Pick, SampleSize};
use crate::list_id::ListId;

/// No list is sampled more densely: probing it would then be as quick.
const MAX_SHARE: f32 = 0.5;
/// A sample that is expected to hold fewer hits is not drawn.
const MIN_HITS: f32 = 1.0;
/// Without a sample, the fit is taken to be so many times too low. On real sets that factor is 0.6 to 1.4.
const PRIOR_GAIN: f64 = 1.12;
/// That belief counts for as much as so many expected hits.
const PRIOR_HITS: f64 = 3.0;

/// The share of each cell's `waiting` rows to sample; `None` if so small a sample would tell too little.
///
/// The sample is to measure the `size.left` hits that will be left in the end. There a row's chance goes with the root of
/// its rate, which gives the least variance. The nearer rows get the highest of those chances.
pub(super) fn shares(rates: &[f32; CELLS], waiting: &[u32; CELLS], size: SampleSize) -> Option<[f32; CELLS]> {
    let (mut shares, mut share) = ([0.0; CELLS], 0.0);
    let (mut left, mut rows_per_unit, mut hits_per_unit) = (size.left as f32, 0.0, 0.0);
    for cell in (0..CELLS).rev() {
        let (rows, hits) = (waiting[cell] as f32, waiting[cell] as f32 * rates[cell]);
        if left > 0.0 {
            share = rates[cell].sqrt();
            hits_per_unit += share * hits.min(left);
            left -= hits;
        }
        shares[cell] = share;
        rows_per_unit += share * rows;
    }
    let unit = (size.hits as f32 / hits_per_unit).min(size.rows as f32 / rows_per_unit);
    let is_of_use = unit * hits_per_unit >= MIN_HITS && unit.is_finite();
    is_of_use.then(|| shares.map(|share| (unit * share).min(MAX_SHARE)))
}

#[derive(Clone, Copy, Debug)]
struct Drawn {
    place: u32,
    /// The eligible rows that the part is expected to hold.
    rows: f32,
    /// One over each row's chance of being sampled.
    weight: f32,
}

#[derive(Debug, Default)]
pub(super) struct Sample {
    /// Each one's `tag` is its place here.
    pub(super) picks: Vec<Pick>,
    drawn: Vec<Drawn>,
}

impl Sample {
    pub(super) fn clear(&mut self) {
        self.picks.clear();
        self.drawn.clear();
    }

    /// Draws a sample of the `lists`, each with its cell and its waiting rows, at these `shares` of each cell's rows.
    pub(super) fn draw(
        &mut self,
        lists: impl Iterator<Item = (ListId, u8, u32)>,
        shares: &[f32; CELLS],
        (min_part_rows, seed): (f32, u64),
    ) {
        // Systematic sampling: the chances are laid end to end, and a list is drawn at every whole number.
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut position, parts_per_row) = (rng.random::<f32>(), 1.0 / min_part_rows);
        let most_parts = shares.map(|share| (1.0 / share) as u32);
        for (place, (list, cell, rows)) in (0..).zip(lists) {
            let parts =
                ((rows as f32 * parts_per_row) as u32).min(most_parts[usize::from(cell)]).max(rows.min(1));
            let share = shares[usize::from(cell)];
            position += share * parts as f32;
            if position >= 1.0 {
                position -= 1.0;
                let part = rng.random_range(0..parts.max(1));
                self.picks.push(Pick { list, tag: self.drawn.len() as u32, part, parts: parts.max(1) });
                self.drawn.push(Drawn {
                    place,
                    rows: rows as f32 / parts.max(1) as f32,
                    weight: 1.0 / share,
                });
            }
        }
    }

    /// The factor by which the unprobed lists hold more hits than `rate` says. `hits` are those of each pick, by its
    /// tag. `rate` takes a list's place, and gives `None` if the list has been probed since.
    pub(super) fn gain(&self, hits: &[(u32, u32)], rate: impl Fn(u32) -> Option<f32>) -> f64 {
        let (mut expected, mut variance, mut found) = (0.0, 0.0, 0.0);
        for &Drawn { place, rows, weight } in &self.drawn {
            let weighted = f64::from(weight * rows * rate(place).unwrap_or(0.0));
            (expected, variance) = (expected + weighted, variance + weighted * f64::from(weight));
        }
        for &(tag, hits) in hits {
            let Drawn { place, weight, .. } = self.drawn[tag as usize];
            found += rate(place).map_or(0.0, |_| f64::from(weight) * f64::from(hits));
        }
        // Weighted hits are as noisy as this many plain ones would be.
        let per_weight = if variance > 0.0 { expected / variance } else { 0.0 };
        (found * per_weight + PRIOR_HITS * PRIOR_GAIN) / (expected * per_weight + PRIOR_HITS)
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        size_of::<Pick>() * self.picks.capacity() + size_of::<Drawn>() * self.drawn.capacity()
    }
}
