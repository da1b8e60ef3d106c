//! Rotations that spread a vector's length evenly over its values.
//!
//! The random one is three rounds of sign flips and Hadamard transforms, which take O(d log d) in place of a matrix's
//! O(d²).

use bbc_simd::Simd;
use bbc_simd::internal::{Direction, Element, Gather, HADAMARD_WIDTH, Measure, Rows, costs, hadamard_round};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const ROUNDS: usize = 3;

/// The length of a rotated vector: zeros pad it to a multiple of 16.
pub fn padded_dim(dim: usize) -> usize {
    dim.next_multiple_of(HADAMARD_WIDTH)
}

/// An orthogonal map on padded vectors. It is kept as numbers, not as a seed: a generator may change.
#[derive(Clone, Debug)]
pub struct Rotation {
    simd: Simd,
    dim: usize,
    /// The signs of each round of a Hadamard rotation, or the rows of a matrix.
    values: Vec<f32>,
    /// The numbers of a matrix's rows; none for a Hadamard rotation.
    matrix_rows: Vec<u32>,
}

impl Rotation {
    /// Rounds of random sign flips and Hadamard transforms, which take O(d log d).
    pub fn random(dim: usize, seed: u64) -> Self {
        let (dim, mut rng) = (padded_dim(dim), StdRng::seed_from_u64(seed));
        let values = (0..ROUNDS * dim).map(|_| if rng.random() { 1.0 } else { -1.0 }).collect();
        Self { simd: Simd::default(), dim, values, matrix_rows: Vec::new() }
    }

    /// The rotation with these [`values`](Self::values); `None` if they are too many or too few for either kind.
    pub fn from_values(dim: usize, values: Vec<f32>) -> Option<Self> {
        let dim = padded_dim(dim);
        let matrix_rows = if values.len() == dim * dim { (0..dim as u32).collect() } else { Vec::new() };
        (values.len() == ROUNDS * dim || !matrix_rows.is_empty()).then_some(Self {
            simd: Simd::default(),
            dim,
            values,
            matrix_rows,
        })
    }

    /// The numbers that define the rotation.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// The length of a rotated vector.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// Replaces `rotated` by the rotation of `vector - origin`.
    pub fn apply(&self, vector: &[f32], origin: &[f32], rotated: &mut Vec<f32>) {
        rotated.clear();
        rotated.extend(vector.iter().zip(origin).map(|(value, origin)| value - origin));
        rotated.resize(self.dim, 0.0);
        if self.matrix_rows.is_empty() {
            (0..ROUNDS).for_each(|round| self.round(rotated, round, Direction::Forward));
        } else {
            let negated: Vec<_> = rotated.drain(..).map(|value| -value).collect();
            let rows = Gather::cached(Rows::of_floats(&self.values, self.dim), &self.matrix_rows);
            costs(self.simd, Measure::NegatedDot, &negated, Element::F32, &rows, rotated);
        }
    }

    /// Undoes the rotation of a padded vector.
    pub fn invert(&self, vector: &mut [f32]) {
        if self.matrix_rows.is_empty() {
            return (0..ROUNDS).rev().for_each(|round| self.round(vector, round, Direction::Inverse));
        }
        let weights = vector.to_vec();
        vector.fill(0.0);
        for (row, weight) in self.values.chunks_exact(self.dim).zip(weights) {
            vector.iter_mut().zip(row).for_each(|(sum, value)| *sum += weight * value);
        }
    }

    fn round(&self, vector: &mut [f32], round: usize, direction: Direction) {
        let first_group = round * (self.dim / HADAMARD_WIDTH) / ROUNDS;
        hadamard_round(
            self.simd,
            vector,
            &self.values[round * self.dim..][..self.dim],
            first_group,
            direction,
        );
    }
}
