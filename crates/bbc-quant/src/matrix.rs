//! The little dense algebra that training needs, on the distance kernel.
//!
//! It all reduces to products, so it is repeatable, can stop between two of them, and adds no minutes to
//! compiling, as a linear algebra crate does.

use bbc_simd::Simd;
use bbc_simd::internal::{Element, Gather, Measure, Rows, THIN_WIDTH, costs, reciprocal};

/// The bytes of right-hand rows that all left-hand rows meet while those stay in the cache.
const TILE_BYTES: usize = 32 << 10;

#[derive(Clone, Debug)]
pub(crate) struct Matrix {
    /// Row after row.
    pub(crate) values: Vec<f32>,
    pub(crate) width: usize,
}

impl Matrix {
    pub(crate) fn identity(width: usize) -> Self {
        Self { values: (0..width * width).map(|at| f32::from(at % (width + 1) == 0)).collect(), width }
    }

    pub(crate) fn height(&self) -> usize {
        self.values.len() / self.width
    }

    pub(crate) fn row(&self, row: usize) -> &[f32] {
        &self.values[row * self.width..][..self.width]
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = &[f32]> {
        self.values.chunks_exact(self.width)
    }

    /// The rows with these numbers.
    pub(crate) fn pick(&self, rows: impl Iterator<Item = usize>) -> Self {
        Self { values: rows.flat_map(|row| self.row(row)).copied().collect(), width: self.width }
    }

    pub(crate) fn transposed(&self) -> Self {
        const STRIP: usize = 16;
        let (height, mut values) = (self.height(), vec![0.0; self.values.len()]);
        for (number, strip) in self.values.chunks(STRIP * self.width).enumerate() {
            for (column, out) in values.chunks_exact_mut(height).enumerate() {
                out[number * STRIP..]
                    .iter_mut()
                    .zip(strip.chunks_exact(self.width))
                    .for_each(|(out, row)| *out = row[column]);
            }
        }
        Self { values, width: height }
    }

    /// The transpose of a matrix of at most 16 rows, padded with zeros.
    pub(crate) fn to_thin(&self) -> Vec<[f32; THIN_WIDTH]> {
        let mut thin = vec![[0.0; THIN_WIDTH]; self.width];
        for (lane, row) in (0..THIN_WIDTH).zip(self.rows()) {
            thin.iter_mut().zip(row).for_each(|(lanes, &value)| lanes[lane] = value);
        }
        thin
    }

    /// Undoes [`to_thin`](Self::to_thin).
    pub(crate) fn from_thin(thin: &[[f32; THIN_WIDTH]], height: usize) -> Self {
        let mut values = Vec::with_capacity(height * thin.len());
        (0..height.min(THIN_WIDTH)).for_each(|lane| values.extend(thin.iter().map(|lanes| lanes[lane])));
        Self { values, width: thin.len() }
    }

    /// The dot product of each row with each row of `other`: `self` times the transpose of `other`.
    pub(crate) fn dots(&self, other: &Self) -> Self {
        let (simd, width) = (Simd::default(), other.height());
        let (mut values, mut negated) = (vec![0.0; self.height() * width], Vec::new());
        let numbers: Vec<u32> = (0..width as u32).collect();
        for tile in numbers.chunks((TILE_BYTES / (4 * self.width)).next_multiple_of(4).max(8)) {
            let others = Gather::cached(Rows::of_floats(&other.values, other.width), tile);
            for (row, out) in self.rows().zip(values.chunks_exact_mut(width)) {
                negated.clear();
                costs(simd, Measure::NegatedDot, row, Element::F32, &others, &mut negated);
                out[tile[0] as usize..].iter_mut().zip(&negated).for_each(|(out, negated)| *out = -negated);
            }
        }
        Self { values, width }
    }

    /// Becomes `own * self + weight * other`.
    pub(crate) fn blend(&mut self, own: f32, weight: f32, other: &Self) {
        self.values
            .iter_mut()
            .zip(&other.values)
            .for_each(|(value, other)| *value = own * *value + weight * other);
    }

    pub(crate) fn squared_norm(&self) -> f32 {
        Simd::default().dot(&self.values, &self.values)
    }

    /// Gram-Schmidt on the rows. A row that the earlier ones already span becomes zero; returns whether none did.
    pub(crate) fn orthonormalize(&mut self) -> bool {
        let (simd, mut is_full) = (Simd::default(), true);
        for start in (0..self.values.len()).step_by(self.width) {
            let (earlier, rest) = self.values.split_at_mut(start);
            let row = &mut rest[..self.width];
            let before = simd.dot(row, row);
            for earlier in earlier.chunks_exact(self.width) {
                let overlap = simd.dot(row, earlier);
                row.iter_mut().zip(earlier).for_each(|(value, earlier)| *value -= overlap * earlier);
            }
            let after = simd.dot(row, row);
            let scale = if after > 1e-9 * before { reciprocal(after.sqrt()) } else { 0.0 };
            row.iter_mut().for_each(|value| *value *= scale);
            is_full &= scale > 0.0;
        }
        is_full
    }
}
