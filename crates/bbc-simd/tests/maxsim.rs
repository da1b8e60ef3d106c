//! The MaxSim kernels, on every backend of this CPU, against the plain loops that define them.

use approx::assert_abs_diff_eq;
use bbc_simd::Simd;
use bbc_simd::internal::{Matcher, Reach, Rounding, max_sim};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

fn plain_max_sim(query: &[f32], document: &[f32], dim: usize) -> f64 {
    let best = |vector| document.chunks(dim).map(|row| dot(vector, row)).fold(f64::MIN, f64::max);
    query.chunks(dim).map(best).sum()
}

/// The codes of a document, and its reach.
fn rounded(simd: Simd, rounding: Rounding, document: &[f32], dim: usize) -> (Vec<u8>, Reach) {
    let (mut codes, mut reach) = (Vec::new(), Reach::default());
    let (mut row, mut values) = (vec![0; rounding.row_bytes(dim)], vec![0.0; dim]);
    for vector in document.chunks(dim) {
        rounding.write(simd, vector, &mut row);
        rounding.read(&row, &mut values);
        reach = reach.with(Reach::of(simd, vector, &values));
        codes.extend_from_slice(&row);
    }
    (codes, reach)
}

#[test]
fn rounding_is_off_by_about_half_a_step_at_most() {
    let values = Vec::from_iter((0..48).map(|at| (at as f32 - 30.0) / 30.0));
    for simd in Simd::available() {
        for (rounding, levels) in [(Rounding::Bytes, 128.0), (Rounding::Nibbles, 16.0)] {
            for scale in [0.0, 1e-20, 1.0, 1e15] {
                let (mut row, mut read) = (vec![0; rounding.row_bytes(48)], [0.0; 48]);
                rounding.write(simd, &Vec::from_iter(values.iter().map(|value| value * scale)), &mut row);
                rounding.read(&row, &mut read);
                for (value, read) in values.iter().zip(read) {
                    // The step itself has 8 bits.
                    assert_abs_diff_eq!(value * scale, read, epsilon = scale * (1.0 / levels + 1.0 / 256.0));
                }
            }
        }
    }
}

#[test]
fn estimates_keep_their_bound_and_contenders_hold_every_maximum() {
    let mut rng = StdRng::seed_from_u64(0);
    let shapes =
        [(16, 1, 1), (16, 17, 3), (48, 32, 4), (128, 16, 9), (128, 33, 41), (528, 50, 8), (32, 0, 5)];
    for (dim, query_len, document_len) in shapes {
        // Near copies make close calls, and the sign makes all products negative.
        for (spread, sign) in [(1.0, 1.0), (0.01, 1.0), (0.3, -1.0)] {
            let mut draw = |count, sign: f32| {
                Vec::from_iter((0..count * dim).map(|_| sign * (0.2 + spread * rng.random_range(-1.0..1.0))))
            };
            let (query, document) = (draw(query_len, sign), draw(document_len, 1.0));
            let truth = plain_max_sim(&query, &document, dim);
            for rounding in [Rounding::Bytes, Rounding::Nibbles] {
                let mut all_products = Vec::new();
                for simd in Simd::available() {
                    let (codes, reach) = rounded(simd, rounding, &document, dim);
                    let (mut matcher, mut contenders) = (Matcher::new(simd, &query, dim), Vec::new());
                    let estimate = f64::from(matcher.estimate(rounding, &codes, &codes));
                    assert_abs_diff_eq!(estimate, truth, epsilon = matcher.error_bound(reach).into());
                    all_products
                        .push(Vec::from_iter((0..matcher.groups()).map(|at| matcher.products(at).to_vec())));

                    matcher.find_contenders(reach, &mut contenders);
                    let read =
                        |row: usize, out: &mut [f32]| out.copy_from_slice(&document[row * dim..][..dim]);
                    let exact = max_sim(simd, (&query, dim), &contenders, &mut Vec::new(), read);
                    assert_abs_diff_eq!(f64::from(exact), truth, epsilon = 1e-5 * (1.0 + truth.abs()));
                    if (rounding, spread, document_len) == (Rounding::Bytes, 1.0, 41) {
                        let pairs: u32 = contenders.iter().map(|each| each.lanes.count_ones()).sum();
                        assert!(pairs < 3 * query_len as u32, "{pairs} pairs");
                    }
                }
                assert!(all_products.iter().all(|each| *each == all_products[0]), "the backends differ");
            }
        }
    }
}
