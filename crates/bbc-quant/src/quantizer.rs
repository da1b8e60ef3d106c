//! The quantizers on their own, for one list of rows and Euclidean distance.

use std::convert::Infallible;

use bbc_simd::Simd;
use bbc_simd::internal::{BLOCK_ROWS, BlockLayout, Candidates, Lookahead, Lut, Measure, Scan, Seeker, scan};

use crate::codec::{BOUND_MARGIN, Codec};
use crate::encode::{Centre, Encoder};
use crate::estimate::ListQuery;
use crate::opq::{train_pq, training_rows};

/// Codes vectors of one length in about a bit a value. Vectors are slices of finite floats, row after row.
#[derive(Clone, Debug)]
pub struct Quantizer {
    dim: usize,
    codec: Codec,
}

/// The codes of some rows, relative to their centroid.
#[derive(Clone, Debug)]
pub struct Codes {
    centroid: Vec<f32>,
    radius: f32,
    rows: u32,
    blocks: Vec<u8>,
}

/// An estimated squared distance.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    distance: f32,
    deviation: f32,
}

impl Estimate {
    /// The estimate. RaBitQ's is unbiased.
    pub fn distance(&self) -> f32 {
        self.distance
    }

    /// The standard deviation of its error.
    pub fn deviation(&self) -> f32 {
        self.deviation
    }

    /// RaBitQ's lower and upper bound, 1.9 deviations to either side. About 3% of rows miss each.
    pub fn bounds(&self) -> (f32, f32) {
        (self.distance - BOUND_MARGIN * self.deviation, self.distance + BOUND_MARGIN * self.deviation)
    }
}

impl Quantizer {
    /// RaBitQ for vectors of `dim` values.
    ///
    /// # Panics
    /// If `dim` is 0.
    pub fn rabitq(dim: usize, seed: u64) -> Self {
        assert!(dim > 0, "vectors need a dimension");
        Self { dim, codec: Codec::rabitq(dim, seed) }
    }

    /// PQ with 4-bit codes, trained on a random sample of rows' `residuals` from their centroids. Its rotation is
    /// trained too, given at least ten rows a dimension and at most 1,536 dimensions.
    ///
    /// # Panics
    /// If `dim` is 0.
    pub fn train_pq(residuals: &[f32], dim: usize, seed: u64) -> Self {
        assert!(dim > 0, "vectors need a dimension");
        let sample = &residuals[..residuals.len().min(training_rows(dim) * dim)];
        let Ok(codec) = train_pq(sample, dim, seed, || Ok::<(), Infallible>(()));
        Self { dim, codec }
    }

    /// Codes `rows` relative to `centroid`. The nearer they are to it, the better the estimates.
    ///
    /// # Panics
    /// If the vectors have the wrong length, or are more than `u32::MAX`.
    pub fn encode(&self, rows: &[f32], centroid: &[f32]) -> Codes {
        assert!(
            centroid.len() == self.dim && rows.len().is_multiple_of(self.dim),
            "vectors have the wrong length"
        );
        let (layout, count) = (self.codec.layout(), rows.len() / self.dim);
        let mut blocks = vec![0; count.div_ceil(BLOCK_ROWS) * layout.block_bytes()];
        let (mut encoder, mut residual, mut packed) =
            (Encoder::new(&self.codec), Vec::new(), vec![0; layout.row_bytes()]);
        let mut mean_square = 0.0;
        for (number, row) in rows.chunks_exact(self.dim).enumerate() {
            self.codec.rotation.apply(row, centroid, &mut residual);
            mean_square += Simd::default().dot(&residual, &residual) / count as f32;
            let centre = Centre { values: &[], per_list_lut: true };
            encoder.encode(Measure::SquaredDistance, &residual, centre, &mut packed, &mut []);
            BlockLayout::put(
                &packed,
                number % BLOCK_ROWS,
                &mut blocks[number / BLOCK_ROWS * layout.block_bytes()..],
            );
        }
        Codes {
            centroid: centroid.to_vec(),
            radius: mean_square.sqrt(),
            rows: count.try_into().expect("too many rows"),
            blocks,
        }
    }

    /// The squared distance from `query` to each row of `codes`, which this quantizer must have made.
    ///
    /// # Panics
    /// If `query` or the codes have the wrong length.
    pub fn estimate(&self, codes: &Codes, query: &[f32]) -> Vec<Estimate> {
        assert!(query.len() == self.dim && codes.centroid.len() == self.dim, "vectors have the wrong length");
        let (simd, measure) = (Simd::default(), Measure::SquaredDistance);
        let (mut shifted, mut lut, mut all) = (Vec::new(), Lut::default(), Candidates::default());
        self.codec.rotation.apply(query, &codes.centroid, &mut shifted);
        lut.fill(simd, &self.codec.codebook, &shifted);
        let list = ListQuery::new(measure, simd.dot(&shifted, &shifted), 0.0, 0.0);
        let estimator = self.codec.estimator(measure, list, lut.rounding(), 0.0, codes.radius);
        let eligible = &vec![u16::MAX; (codes.rows as usize).div_ceil(BLOCK_ROWS)];
        let run = Scan { rows: 0..codes.rows, blocks: &codes.blocks, eligible };
        let seeker = Seeker { lut: &lut, estimator, limit: f32::INFINITY, margin: 0.0, kept: &mut all };
        scan(simd, &run, &mut Lookahead::none(), &mut [seeker]);
        all.mend();
        all.estimates
            .into_iter()
            .zip(all.deviations)
            .map(|(distance, deviation)| Estimate { distance, deviation })
            .collect()
    }
}
