//! From rows to lists: k-means on a sample, then the true mean of all rows that go to each centroid.

use bbc_ivf::internal::{KMEANS_ROUNDS, ListId, Means, fit_watched};
use bbc_ivf::{Assigner, KMeans};
use bbc_simd::Simd;

use crate::api::Result;
use crate::data::{List, Lists, Settings, Space};
use crate::threads::Workers;

/// Up to `lists` centroids for `sample`, and at least one.
pub(crate) fn train_centroids(
    sample: &[f32],
    settings: &Settings,
    lists: usize,
    workers: &Workers,
) -> Result<Vec<f32>> {
    let (kmeans, dim) = (KMeans::new(lists).seed(settings.seed), settings.dim);
    workers.progress.begin("clustering", KMEANS_ROUNDS * sample.len() / dim);
    let centroids =
        workers.run(|| fit_watched(&kmeans, sample, dim, |rows| workers.progress.advance(rows)))?;
    Ok(if centroids.is_empty() { vec![0.0; dim] } else { centroids })
}

/// The rows that have gone to each trained centroid.
pub(crate) struct Clusters<'a> {
    centroids: &'a [f32],
    dim: usize,
    means: Means,
    squared_distances: Vec<f64>,
    assigned: Vec<u32>,
}

impl<'a> Clusters<'a> {
    pub(crate) fn new(centroids: &'a [f32], dim: usize) -> Self {
        let count = centroids.len() / dim;
        Self {
            centroids,
            dim,
            means: Means::new(count, dim),
            squared_distances: vec![0.0; count],
            assigned: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, rows: &[f32], assigner: &Assigner) {
        let (assigned, simd) = (assigner.assign(rows), Simd::default());
        let add_distances = || {
            for (row, &list) in rows.chunks_exact(self.dim).zip(&assigned) {
                let centroid = &self.centroids[list as usize * self.dim..][..self.dim];
                self.squared_distances[list as usize] += f64::from(simd.squared_distance(row, centroid));
            }
        };
        rayon::join(add_distances, || self.means.add(rows, assigned.iter().copied()));
        self.assigned.extend(assigned);
    }

    /// Makes a list of each cluster that has rows: the first becomes list `first` and the others are appended.
    /// Returns the list of each row, and the rows of each new list.
    pub(crate) fn into_lists(
        self,
        space: &Space,
        lists: &mut Lists,
        first: ListId,
    ) -> (Vec<ListId>, Vec<u32>) {
        let (mut numbers, mut counts, mut rotated) =
            (vec![first; self.squared_distances.len()], Vec::new(), Vec::new());
        for (cluster, &rows) in self.means.counts().iter().enumerate() {
            if rows == 0 && !self.assigned.is_empty() {
                continue;
            }
            let centroid: Vec<_> = self.means.mean(cluster).collect();
            let radius = (self.squared_distances[cluster] / rows.max(1) as f64).sqrt() as f32;
            let number = if counts.is_empty() { first } else { lists.next_id() };
            space.rotate(&centroid, &mut rotated);
            lists.set(number, List::new(space, &centroid, radius, rows), &centroid, &rotated);
            numbers[cluster] = number;
            counts.push(rows as u32);
        }
        (self.assigned.into_iter().map(|cluster| numbers[cluster as usize]).collect(), counts)
    }
}
