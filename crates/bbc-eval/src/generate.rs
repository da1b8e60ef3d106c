//! Seeded vectors that behave like embeddings: overlapping clusters of uneven size, each spread
//! along a few directions of its own, in a space whose spectrum falls.

use std::collections::TryReserveError;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::weighted::WeightedIndex;
use rand_distr::{Distribution, Exp1, StandardNormal};

const CLUSTERS: usize = 200;
/// The directions along which one cluster spreads: its intrinsic dimension.
const CLUSTER_RANK: usize = 16;
/// The directions that all clusters draw theirs from.
const SHARED_RANK: usize = 64;
/// The deviation along the j-th shared direction is j to this power.
const SPECTRUM_DECAY: f32 = -0.6;
/// The deviation within a cluster, where that of the centres is 1.
const CLUSTER_DEVIATION: f32 = 0.9;
/// The largest noise added to a value, which gives the data full rank.
const NOISE: f32 = 0.3;

/// An endless stream of vectors from one distribution. Take the rows first and the queries after
/// them, or the other way round; how the stream is cut into calls does not change it.
#[derive(Debug)]
pub struct Generator {
    dim: usize,
    /// For each cluster, its centre and then its directions.
    shapes: Vec<f32>,
    sizes: WeightedIndex<f64>,
    random: StdRng,
}

impl Generator {
    /// A stream of vectors of `dim` values.
    ///
    /// # Panics
    /// If `dim` is 0.
    pub fn new(dim: usize, seed: u64) -> Self {
        assert!(dim > 0, "vectors need a dimension");
        let mut random = StdRng::seed_from_u64(seed);
        let shared: Vec<f32> = StandardNormal.sample_iter(&mut random).take(SHARED_RANK * dim).collect();
        let mut shapes = vec![0.0; CLUSTERS * (1 + CLUSTER_RANK) * dim];
        for (number, vector) in shapes.chunks_exact_mut(dim).enumerate() {
            let is_centre = number % (1 + CLUSTER_RANK) == 0;
            let size = if is_centre { 1.0 } else { CLUSTER_DEVIATION / (CLUSTER_RANK as f32).sqrt() };
            add_random_mix(vector, &shared, |j| size * (j as f32 + 1.0).powf(SPECTRUM_DECAY), &mut random);
        }
        let sizes = WeightedIndex::new(Distribution::<f64>::sample_iter(Exp1, &mut random).take(CLUSTERS))
            .expect("exponential weights are positive");
        Self { dim, shapes, sizes, random }
    }

    /// The next `rows` vectors, row after row.
    ///
    /// # Errors
    /// If they do not fit in memory.
    pub fn take(&mut self, rows: usize) -> Result<Vec<f32>, TryReserveError> {
        let mut values = Vec::new();
        values.try_reserve_exact(rows.saturating_mul(self.dim))?;
        values.resize(rows * self.dim, 0.0);
        let shape_len = (1 + CLUSTER_RANK) * self.dim;
        for vector in values.chunks_exact_mut(self.dim) {
            let shape = &self.shapes[self.sizes.sample(&mut self.random) * shape_len..][..shape_len];
            let (centre, directions) = shape.split_at(self.dim);
            for (value, centre) in vector.iter_mut().zip(centre) {
                *value = centre + NOISE * (2.0 * self.random.random::<f32>() - 1.0);
            }
            add_random_mix(vector, directions, |_| 1.0, &mut self.random);
        }
        Ok(values)
    }
}

/// Adds a normally distributed multiple of each direction to `vector`.
fn add_random_mix(
    vector: &mut [f32],
    directions: &[f32],
    deviation: impl Fn(usize) -> f32,
    random: &mut StdRng,
) {
    for (number, direction) in directions.chunks_exact(vector.len()).enumerate() {
        let weight = deviation(number) * random.sample::<f32, _>(StandardNormal);
        for (value, step) in vector.iter_mut().zip(direction) {
            *value += weight * step;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stream_follows_the_seed_alone() {
        let whole = Generator::new(7, 1).take(30).unwrap();
        let mut pieces = Generator::new(7, 1);
        assert_eq!(whole.len(), 210);
        assert_eq!([pieces.take(11).unwrap(), pieces.take(19).unwrap()].concat(), whole);
        assert_ne!(Generator::new(7, 2).take(30).unwrap(), whole);
    }
}
