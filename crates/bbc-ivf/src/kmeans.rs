//! Lloyd's k-means, seeded, which moves the centroids of starved lists into crowded ones.

use std::convert::Infallible;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::assign::approximate_assigner;
use crate::means::Means;
use crate::row_count;

/// The rounds of assigning and averaging.
pub const KMEANS_ROUNDS: usize = 8;
/// The products between two looks at the watcher: a fraction of a second on any backend.
const PRODUCTS_PER_STEP: usize = 1 << 33;

/// A number of lists that suits large-k search: 3√rows, with at least 128 rows a list. More lists scan fewer
/// rows, but take longer to route to and to build.
pub fn default_list_count(rows: usize) -> usize {
    (3 * rows.isqrt()).min(rows / 128).max(1)
}

/// The settings of a k-means run.
#[derive(Clone, Debug)]
#[must_use]
pub struct KMeans {
    lists: usize,
    seed: u64,
}

impl KMeans {
    /// Looks for `lists` centroids, with seed 0.
    pub fn new(lists: usize) -> Self {
        Self { lists, seed: 0 }
    }

    /// The same rows and seed give the same centroids.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The centroids of `rows`, which have `dim` values each. Each is the mean of some rows, so they
    /// are fewer than asked for where the rows have too few distinct values.
    ///
    /// # Panics
    /// If `rows` does not divide into such rows.
    pub fn fit(&self, rows: &[f32], dim: usize) -> Vec<f32> {
        let Ok(centroids) = fit_watched(self, rows, dim, |_| Ok::<(), Infallible>(()));
        centroids
    }
}

/// [`KMeans::fit`], which tells `watcher` of every few rows that it has assigned, and stops at its first error.
pub fn fit_watched<E>(
    settings: &KMeans,
    rows: &[f32],
    dim: usize,
    watcher: impl Fn(usize) -> Result<(), E>,
) -> Result<Vec<f32>, E> {
    let count = row_count(rows, dim);
    let lists = settings.lists.min(count);
    if lists == 0 {
        return Ok(Vec::new());
    }
    let row = |number: usize| &rows[number * dim..][..dim];
    let mut rng = StdRng::seed_from_u64(settings.seed);
    let mut centroids = Vec::with_capacity(lists * dim);
    for list in 0..lists {
        centroids.extend_from_slice(row(rng.random_range(list * count / lists..(list + 1) * count / lists)));
    }

    let mut rounds_left = KMEANS_ROUNDS;
    loop {
        let (assigner, mut means) = (approximate_assigner(&centroids, dim, rows), Means::new(lists, dim));
        let mut assigned = Vec::with_capacity(count);
        for step in rows.chunks((PRODUCTS_PER_STEP / centroids.len()).max(256) * dim) {
            assigned.extend(assigner.assign(step));
            watcher(step.len() / dim)?;
        }
        means.add(rows, assigned.iter().copied());
        rounds_left -= 1;
        if rounds_left == 0 {
            return Ok(means.of_used_lists());
        }

        // A list that is left with a stray row or two is of as little use as an empty one. The last
        // rounds leave those alone, so that their rows can settle.
        let starved_at = if rounds_left > 2 { count / lists / 8 } else { 0 };
        let mut sizes = means.counts().to_vec();
        for (list, centroid) in centroids.chunks_exact_mut(dim).enumerate() {
            if means.counts()[list] > starved_at {
                centroid.iter_mut().zip(means.mean(list)).for_each(|(value, mean)| *value = mean);
                continue;
            }
            let draws = [(); 4].map(|()| rng.random_range(0..count));
            let donor = draws.into_iter().max_by_key(|&number| sizes[assigned[number] as usize]).unwrap_or(0);
            let crowded = assigned[donor] as usize;
            sizes[crowded] /= 2;
            // Close to the crowded list's own centroid, so that the two split its rows about evenly.
            for ((value, mean), donor) in centroid.iter_mut().zip(means.mean(crowded)).zip(row(donor)) {
                *value = mean + (donor - mean) / 16.0;
            }
        }
    }
}
