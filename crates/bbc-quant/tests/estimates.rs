//! The estimates against true distances.

use approx::assert_abs_diff_eq;
use bbc_quant::Quantizer;
use bbc_quant::internal::*;
use bbc_simd::Simd;
use bbc_simd::internal::{
    BlockLayout, Candidates, Gather, Lookahead, Lut, Measure, Rows, Scan, Seeker, scan,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// Gaussian rows whose variance falls from one dimension to the next.
fn rows(count: usize, dim: usize, seed: u64) -> Vec<f32> {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..count * dim)
        .map(|at| rng.sample::<f32, _>(StandardNormal) * ((at % dim + 1) as f32).powf(-0.6))
        .collect()
}

/// Each estimate's error, and its stated deviation.
fn errors(quantizer: &Quantizer, base: &[f32], query: &[f32]) -> Vec<(f32, f32)> {
    let estimates = quantizer.estimate(&quantizer.encode(base, &vec![0.0; query.len()]), query);
    let truths = base.chunks(query.len()).map(|row| Simd::default().squared_distance(row, query));
    estimates
        .iter()
        .zip(truths)
        .map(|(estimate, truth)| (estimate.distance() - truth, estimate.deviation()))
        .collect()
}

fn root_mean_square(values: impl ExactSizeIterator<Item = f32>) -> f32 {
    let count = values.len() as f32;
    (values.map(|value| value * value).sum::<f32>() / count).sqrt()
}

#[test]
fn rabitq_is_unbiased_and_three_percent_miss_each_bound() {
    for dim in [100, 272, 384] {
        // Rows share a part with the query, so that an estimate which merely shrinks would show.
        let query = rows(1, dim, 1);
        let base: Vec<_> =
            rows(50, dim, 2).iter().zip(query.iter().cycle()).map(|(x, q)| x + 0.15 * q).collect();
        let all = (0..400).flat_map(|seed| errors(&Quantizer::rabitq(dim, seed), &base, &query));
        let scaled: Vec<_> = all.map(|(error, deviation)| error / deviation).collect();
        let mean = scaled.iter().sum::<f32>() / scaled.len() as f32;
        assert_abs_diff_eq!(mean, 0.0, epsilon = 0.08);
        for side in [-1.0, 1.0] {
            let missed = scaled.iter().filter(|&error| side * error > BOUND_MARGIN).count() as f32
                / scaled.len() as f32;
            assert!((0.015..0.04).contains(&missed), "{missed} miss a bound at {dim}");
        }
    }
}

#[test]
fn a_row_at_its_centroid_is_exact() {
    let (error, deviation) = errors(&Quantizer::rabitq(20, 0), &[0.0; 20], &rows(1, 20, 0))[0];
    assert_abs_diff_eq!(error, 0.0, epsilon = 1e-5);
    assert_eq!(deviation, 0.0);
}

#[test]
fn trained_pq_beats_rabitq_on_a_falling_spectrum() {
    let (base, queries) = (rows(3000, 60, 0), rows(20, 60, 1));
    let [pq, rabitq] = [Quantizer::train_pq(&base, 60, 0), Quantizer::rabitq(60, 0)].map(|quantizer| {
        let all: Vec<_> = queries.chunks(60).flat_map(|query| errors(&quantizer, &base, query)).collect();
        let honesty = root_mean_square(all.iter().map(|(error, deviation)| error / deviation));
        assert_abs_diff_eq!(honesty, 1.0, epsilon = 0.3);
        root_mean_square(all.iter().map(|error| error.0))
    });
    assert!(pq < 0.8 * rabitq, "{pq} against {rabitq}");
}

#[test]
fn rotations_keep_lengths_and_can_be_undone() {
    let trained = train_pq(&rows(500, 21, 0), 21, 0, || Ok::<_, ()>(())).unwrap();
    assert_eq!(trained.rotation().values().len(), 32 * 32);
    for rotation in [&Rotation::random(21, 0), trained.rotation()] {
        let (simd, vector, mut rotated) = (Simd::default(), rows(1, 21, 3), Vec::new());
        rotation.apply(&vector, &[0.0; 21], &mut rotated);
        assert_abs_diff_eq!(simd.dot(&rotated, &rotated) / simd.dot(&vector, &vector), 1.0, epsilon = 1e-4);
        rotation.invert(&mut rotated);
        assert_abs_diff_eq!(simd.squared_distance(&rotated[..21], &vector), 0.0, epsilon = 1e-8);
    }
}

#[test]
fn finer_codes_cut_the_error_as_stated_under_both_measures() {
    let (simd, dim, codec) = (Simd::default(), 96, Codec::rabitq(96, 0));
    let rotated = |seed| {
        let mut rotated = Vec::new();
        codec.rotation().apply(&rows(1, dim, seed), &vec![0.0; dim], &mut rotated);
        rotated
    };
    let (centre, query, layout) = (rotated(1000), rotated(1001), codec.layout());
    for measure in [Measure::SquaredDistance, Measure::NegatedDot] {
        let cost = |row: &[f32]| match measure {
            Measure::SquaredDistance => simd.squared_distance(row, &query),
            Measure::NegatedDot => -simd.dot(row, &query),
        };
        let (mut blocks, mut fine) = (vec![0; 50 * layout.block_bytes()], vec![0; 800 * codec.fine_bytes()]);
        let (mut encoder, mut packed, mut truths) =
            (Encoder::new(&codec), vec![0; layout.row_bytes()], Vec::new());
        for (row, fine) in fine.chunks_mut(codec.fine_bytes()).enumerate() {
            let residual = rotated(row as u64);
            encoder.encode(
                measure,
                &residual,
                Centre { values: &centre, per_list_lut: false },
                &mut packed,
                fine,
            );
            BlockLayout::put(&packed, row % 16, &mut blocks[row / 16 * layout.block_bytes()..]);
            truths.push(cost(&residual.iter().zip(&centre).map(|(r, c)| r + c).collect::<Vec<_>>()));
        }
        let (mut lut, mut all, centre_squared) =
            (Lut::default(), Candidates::default(), simd.dot(&centre, &centre));
        lut.fill(simd, codec.codebook(), &query);
        let list = ListQuery::new(measure, cost(&centre), centre_squared, simd.dot(&query, &query));
        let estimator = codec.estimator(measure, list, lut.rounding(), centre_squared.sqrt(), 1.8);
        let run = Scan { rows: 0..800, blocks: &blocks, eligible: &[u16::MAX; 50] };
        scan(
            simd,
            &run,
            &mut Lookahead::none(),
            &mut [Seeker { lut: &lut, estimator, limit: f32::MAX, margin: 0.0, kept: &mut all }],
        );
        let errors = |estimates: &[f32]| {
            Vec::from_iter(estimates.iter().zip(&truths).map(|(estimate, truth)| estimate - truth))
        };
        let honesty = |errors: &[f32]| {
            root_mean_square(errors.iter().zip(&all.deviations).map(|(error, deviation)| error / deviation))
        };
        let coarse = errors(&all.estimates);
        assert_abs_diff_eq!(honesty(&coarse), 1.0, epsilon = 0.3);

        // A cost of the centre that is too high by 1 is mended too.
        let (gather, mut refined) =
            (Gather::new(Rows::new(&fine, &[], codec.fine_bytes()), &all.rows), Vec::new());
        let (rough, mut estimator) =
            (Vec::from_iter(all.estimates.iter().map(|estimate| estimate + 1.0)), estimator);
        estimator.base += 1.0;
        Refiner::default().refine(
            (&codec, measure),
            (&query, &centre, estimator),
            (&gather, &rough, &all.deviations),
            &mut refined,
        );
        let refined = errors(&refined);
        assert_abs_diff_eq!(honesty(&refined), 0.1, epsilon = 0.03);
        let [coarse, refined] = [coarse, refined].map(|errors| root_mean_square(errors.into_iter()));
        assert!(refined < coarse / 8.0, "{refined} is left of {coarse}");
    }
}

#[test]
fn byte_rows_round_trip() {
    let (residual, mut row, mut decoded) = (rows(1, 32, 0), [0; 44], Vec::new());
    encode_bytes(&Rotation::random(32, 0), 32, &residual, 77, &mut row);
    assert_eq!(decode_bytes(&row, &mut decoded), 77);
    assert_abs_diff_eq!(residual[..], decoded[..], epsilon = 0.01);
}
