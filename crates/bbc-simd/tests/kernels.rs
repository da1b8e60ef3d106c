//! Every kernel, on every backend of this CPU, against the plain loop that defines it and the scalar backend.

use approx::assert_abs_diff_eq;
use bbc_simd::Simd;
use bbc_simd::internal::*;
use half::{bf16, f16};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const DIMS: [usize; 12] = [1, 3, 15, 16, 17, 31, 32, 33, 100, 128, 769, 4100];

fn floats(rng: &mut StdRng, count: usize) -> Vec<f32> {
    (0..count).map(|_| rng.random_range(-1.0..1.0)).collect()
}

fn bytes(rng: &mut StdRng, count: usize) -> Vec<u8> {
    (0..count).map(|_| rng.random()).collect()
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

fn on_every_backend(check: impl Fn(Simd, &mut StdRng)) {
    for simd in Simd::available() {
        println!("backend {}", simd.name());
        check(simd, &mut StdRng::seed_from_u64(0));
    }
}

#[test]
fn required_backends_are_present() {
    let required = std::env::var("BBC_REQUIRE_SIMD").unwrap_or_else(|_| "scalar".into());
    for name in required.split(',') {
        assert_eq!(Simd::named(name).unwrap().name(), name);
    }
    assert!(Simd::named("sse9").unwrap_err().to_string().contains("sse9"));
}

fn check_costs(simd: Simd, query: &[f32], element: Element<'_>, stored: &[u8], values: &[f32]) {
    let (dim, picks) = (query.len(), [6, 0, 3, 3, 5, 1, 2]);
    let size = stored.len() / 7;
    let (first, second) = stored.split_at(3 * size);
    let gather = Gather::new(Rows::new(first, second, size), &picks);
    for measure in [Measure::SquaredDistance, Measure::NegatedDot] {
        let (mut together, mut alone) = (Vec::new(), Vec::new());
        costs(simd, measure, query, element, &gather, &mut together);
        for (at, &pick) in picks.iter().enumerate() {
            costs(simd, measure, query, element, &gather.clone().span(at..at + 1), &mut alone);
            let row = &values[pick as usize * dim..][..dim];
            let squares = dot(query, query) + dot(row, row);
            let expected = match measure {
                Measure::SquaredDistance => squares - 2.0 * dot(query, row),
                Measure::NegatedDot => -dot(query, row),
            };
            assert_abs_diff_eq!(f64::from(together[at]), expected, epsilon = 1e-5 * squares);
        }
        let mut cached = Vec::new();
        costs(
            simd,
            measure,
            query,
            element,
            &Gather::cached(Rows::new(first, second, size), &picks),
            &mut cached,
        );
        assert_eq!((&together, &together), (&alone, &cached));
        if matches!(element, Element::F32) {
            assert_eq!(few_costs(simd, measure, query, [&values[6 * dim..], values]), together[..2]);
        }
    }
}

#[test]
fn costs_of_every_element() {
    on_every_backend(|simd, rng| {
        for dim in DIMS {
            let (query, values) = (floats(rng, dim), floats(rng, 7 * dim));
            check_costs(simd, &query, Element::F32, bytemuck::cast_slice(&values), &values);
            let found = f64::from(simd.dot(&query, &values[..dim]));
            assert_abs_diff_eq!(found, dot(&query, &values[..dim]), epsilon = 1e-6 * dim as f64);
            assert_eq!(simd.squared_distance(&query, &query), 0.0);

            let halves: Vec<_> = values.iter().map(|&value| f16::from_f32(value)).collect();
            let values: Vec<_> = halves.iter().map(|half| half.to_f32()).collect();
            check_costs(simd, &query, Element::F16, bytemuck::cast_slice(&halves), &values);

            let whole = bytes(rng, 7 * dim);
            let values: Vec<_> = whole.iter().map(|&byte| f32::from(byte)).collect();
            check_costs(simd, &query, Element::U8, &whole, &values);
        }
        let (query, centres) = (floats(rng, 48), floats(rng, 96));
        let (mut stored, mut values) = (Vec::new(), Vec::new());
        for row in 0..7_u32 {
            let (codes, centre) = (bytes(rng, 48), &centres[row.min(1) as usize * 48..]);
            values.extend(
                codes.iter().zip(centre).map(|(&code, centre)| centre + 0.01 * (f32::from(code) - 128.0)),
            );
            stored.extend([&codes[..], &0.01_f32.to_le_bytes(), &row.to_le_bytes(), &[0; 4]].concat());
        }
        check_costs(simd, &query, Element::Residual(&centres), &stored, &values);
    });
}

fn scan_all(simd: Simd, lut: &Lut, blocks: &[u8], limit: f32) -> Candidates {
    let estimator = Estimator { base: 3.0, bias_weight: 2.0, dot_weight: -1.0, deviation: 0.25 };
    let eligible = [0xffff, 0xfff0, 0xffff];
    let run = Scan { rows: 19..60, blocks, eligible: &eligible };
    let block_rows = Rows::new(blocks, &[], blocks.len() / 3);
    let mut kept = Candidates::default();
    scan(
        simd,
        &run,
        &mut Lookahead::new(block_rows, &[3..44, 0..1]),
        &mut [Seeker { lut, estimator, limit, margin: 2.0, kept: &mut kept }],
    );

    // Among other seekers, it keeps the same bits.
    let (mut other_lut, mut together) = (lut.clone(), [(); 4].map(|()| Candidates::default()));
    let sub_vectors = (blocks.len() / 3 / 64 - 1) * 8;
    other_lut.fill(simd, &vec![[[0.5; CODEWORDS]; SUB_DIM]; sub_vectors], &vec![-1.0; SUB_DIM * sub_vectors]);
    let mut seekers =
        together.each_mut().map(|kept| Seeker { lut: &other_lut, estimator, limit: 9.0, margin: 0.0, kept });
    (seekers[2].lut, seekers[2].limit, seekers[2].margin) = (lut, limit, 2.0);
    scan(simd, &run, &mut Lookahead::none(), &mut seekers);
    [&mut together[2], &mut kept].into_iter().for_each(Candidates::mend);
    assert_eq!((&together[2].rows, &together[2].estimates), (&kept.rows, &kept.estimates));
    kept
}

#[test]
fn fastscan_estimates_and_keeps() {
    on_every_backend(|simd, rng| {
        for dim in [16, 32, 48, 384, 1040, 4096] {
            let codebook: Vec<Codewords> = bytemuck::cast_slice(&floats(rng, dim * CODEWORDS)).to_vec();
            let (query, layout) = (floats(rng, dim), BlockLayout::new(dim));
            let mut lut = Lut::default();
            lut.fill(simd, &codebook, &query);
            let mut blocks = vec![0; 3 * layout.block_bytes()];
            let (mut row, mut copy) = (vec![0; layout.row_bytes()], vec![0; layout.row_bytes()]);
            let mut expected = Vec::new();
            for number in 0..48 {
                let codes: Vec<u8> = (0..dim / SUB_DIM).map(|_| rng.random_range(0..16)).collect();
                let decoded: Vec<_> =
                    (0..dim).map(|at| codebook[at / 4][at % 4][usize::from(codes[at / 4])]).collect();
                let mut nearest = vec![0; codes.len()];
                nearest_codewords(simd, &codebook, &decoded, &mut nearest);
                assert_eq!(nearest, codes);
                BlockLayout::pack(bf16::from_f32(number as f32), bf16::from_f32(2.0), &codes, &mut row);
                let block = &mut blocks[number / 16 * layout.block_bytes()..][..layout.block_bytes()];
                BlockLayout::put(&row, number % 16, block);
                BlockLayout::get(block, number % 16, &mut copy);
                assert_eq!(row, copy);
                expected.push(3.0 + 2.0 * number as f64 - 2.0 * dot(&decoded, &query));
            }
            let all = scan_all(simd, &lut, &blocks, f32::INFINITY);
            assert_eq!(all.rows, (19..32).chain(36..60).collect::<Vec<_>>());
            assert_eq!(all.deviations, [0.5; 37]);
            let epsilon = f64::from(2.0 * 4.0 * lut.rounding());
            for (&estimate, &row) in all.estimates.iter().zip(&all.rows) {
                assert_abs_diff_eq!(f64::from(estimate), expected[row as usize - 16], epsilon = epsilon);
            }
            let twin = scan_all(Simd::named("scalar").unwrap(), &lut, &blocks, f32::INFINITY);
            assert_abs_diff_eq!(all.estimates[..], twin.estimates[..], epsilon = 1e-4);
            let (mut squares, block) = (Vec::new(), Rows::new(&blocks, &[], layout.block_bytes()));
            sum_squares(simd, &lut, &Gather::new(block, &[2]), &[[2.0, -1.0]], &mut squares);
            let norm = expected[32..].iter().map(|estimate| (estimate - 3.0).powi(2)).sum::<f64>().sqrt();
            assert_abs_diff_eq!(f64::from(squares[0].sqrt()), norm, epsilon = epsilon);
            let near = all.rows.iter().zip(&all.estimates).filter(|(_, estimate)| **estimate - 1.0 <= 50.0);
            assert_eq!(
                scan_all(simd, &lut, &blocks, 50.0).rows,
                near.map(|(&row, _)| row).collect::<Vec<_>>()
            );
        }
    });
}

#[test]
fn fastscan_sums_do_not_overflow_and_damage_stays_finite() {
    on_every_backend(|simd, rng| {
        let (dim, mut lut) = (65_536, Lut::default());
        lut.fill(simd, &vec![[[1.0; CODEWORDS]; SUB_DIM]; dim / SUB_DIM], &vec![1.0; dim]);
        let mut blocks = bytes(rng, 3 * BlockLayout::new(dim).block_bytes());
        for block in blocks.chunks_mut(BlockLayout::new(dim).block_bytes()) {
            block[..64].copy_from_slice(bytemuck::cast_slice(&[[bf16::ZERO, bf16::ONE]; 16]));
        }
        for estimate in scan_all(simd, &lut, &blocks, f32::INFINITY).estimates {
            assert_abs_diff_eq!(estimate, 3.0 - dim as f32, epsilon = 0.1);
        }
        let damage = [
            [bf16::NAN, bf16::ONE],
            [bf16::ONE, bf16::NAN],
            [bf16::NEG_INFINITY, bf16::NEG_ONE],
            [bf16::ONE; 2],
        ];
        blocks[..64].copy_from_slice(bytemuck::cast_slice(&[damage; 4]));
        let kept = scan_all(simd, &lut, &blocks, f32::INFINITY);
        assert_eq!(kept.len(), 37);
        assert!(kept.estimates.iter().all(|estimate| estimate.is_finite()));
        assert!(kept.deviations.iter().all(|deviation| (0.0..f32::MAX).contains(deviation)));
    });
}

#[test]
fn a_scan_of_many_blocks_keeps_the_rows_of_each() {
    on_every_backend(|simd, rng| {
        let (layout, mut lut) = (BlockLayout::new(16), Lut::default());
        lut.fill(simd, &[[[0.0; CODEWORDS]; SUB_DIM]; 4], &[0.0; 16]);
        let biases: Vec<f32> = (0..1600)
            .map(|row| if row / 48 % 3 == 0 { 99.0 } else { rng.random_range(0..20_u8).into() })
            .collect();
        let mut blocks = vec![0; 100 * layout.block_bytes()];
        for (block, biases) in blocks.chunks_mut(layout.block_bytes()).zip(biases.chunks(16)) {
            let factors: Vec<_> = biases.iter().map(|&bias| [bf16::from_f32(bias), bf16::ONE]).collect();
            block[..64].copy_from_slice(bytemuck::cast_slice(&factors));
        }
        let estimator = Estimator { base: 1.0, bias_weight: 1.0, dot_weight: 0.0, deviation: 0.5 };
        let (run, mut kept) =
            (Scan { rows: 5..1590, blocks: &blocks, eligible: &[0x7fff; 100] }, Candidates::default());
        scan(
            simd,
            &run,
            &mut Lookahead::none(),
            &mut [Seeker { lut: &lut, estimator, limit: 3.0, margin: 2.0, kept: &mut kept }],
        );
        assert_eq!(
            kept.rows,
            Vec::from_iter((5..1590).filter(|&row| row % 16 < 15 && biases[row as usize] <= 3.0))
        );
        assert!(
            kept.estimates
                .iter()
                .zip(&kept.rows)
                .all(|(&estimate, &row)| estimate == 1.0 + biases[row as usize])
        );
    });
}

#[test]
fn a_byte_query_is_the_weighted_difference_rounded() {
    on_every_backend(|simd, rng| {
        for (dim, measure, centre_weight) in
            [(16, Measure::SquaredDistance, 1.0), (400, Measure::NegatedDot, 0.3)]
        {
            let ([query, centre, weights], mut rounded) =
                ([(); 3].map(|()| floats(rng, dim)), ByteQuery::default());
            let cost = rounded.set(simd, (measure, &query), (centre_weight, &centre), (&weights, dim));
            assert_abs_diff_eq!(cost, few_costs(simd, measure, &query, [&centre])[0], epsilon = 1e-4);
            let values: Vec<_> =
                (0..dim).map(|at| weights[at] * (query[at] - centre_weight * centre[at])).collect();
            for (value, &byte) in values.iter().zip(&rounded.bytes) {
                assert_abs_diff_eq!(rounded.step * f32::from(byte), value, epsilon = 0.501 * rounded.step);
            }
            assert_eq!(rounded.bytes.iter().map(|byte| byte.abs()).max(), Some(127));
            assert_eq!(rounded.bytes[dim..], vec![0; dim]);
            assert_abs_diff_eq!(rounded.sum, values.iter().sum(), epsilon = 1e-4);
        }
    });
}

#[test]
fn nibble_dots_are_exact() {
    on_every_backend(|simd, rng| {
        for size in [32, 64, 96, 192, 32_768] {
            let (stored, query) = (bytes(rng, 3 * size), bytes(rng, 2 * size));
            let query: &[i8] = bytemuck::cast_slice(&query);
            let mut dots = vec![7.0];
            nibble_dots(
                simd,
                query,
                &Gather::new(Rows::new(&stored, &[], size), &[2, 0, 1, 1, 0, 2, 1]),
                &mut dots,
            );
            let expected = [2, 0, 1, 1, 0, 2, 1].map(|row| {
                let codes = &stored[row * size..][..size];
                let values = codes.iter().map(|code| code & 15).chain(codes.iter().map(|code| code >> 4));
                values.zip(query).map(|(value, &weight)| i32::from(value) * i32::from(weight)).sum::<i32>()
                    as f32
            });
            assert_eq!(dots, expected);
        }
    });
}

#[test]
fn filters_keep_the_right_values_in_order() {
    on_every_backend(|simd, rng| {
        for len in (0..50).chain([1000, 2100]) {
            let (values, rows): (_, Vec<u32>) = (floats(rng, len), (5..5 + len as u32).collect());
            let rows_where = |keep: &dyn Fn(f32) -> bool| -> Vec<u32> {
                rows.iter().zip(&values).filter(|(_, value)| keep(**value)).map(|(&row, _)| row).collect()
            };
            for labels in [Labels::From(5), Labels::Each(&rows)] {
                let (mut kept, mut kept_rows) = (Vec::new(), Vec::new());
                assert!(keep_at_most(simd, (&values, labels), -1.0, 0.2, (&mut kept, &mut kept_rows)));
                assert_eq!(kept_rows, rows_where(&|value| -value <= 0.2));
                assert!(kept.iter().zip(&kept_rows).all(|(&kept, &row)| kept == -values[row as usize - 5]));
            }
            let spoilt = [&values[..], &[f32::NAN]].concat();
            assert!(!keep_at_most(
                simd,
                (&spoilt, Labels::From(0)),
                1.0,
                0.0,
                (&mut Vec::new(), &mut Vec::new())
            ));

            let mut kept = Vec::new();
            assert_eq!(
                keep_between(simd, &values, -0.3, 0.4, &mut kept),
                rows_where(&|value| value < -0.3).len()
            );
            assert_eq!(
                kept,
                values.iter().copied().filter(|value| (-0.3..=0.4).contains(value)).collect::<Vec<_>>()
            );
        }
    });
}

#[test]
fn cells_rise_with_the_score() {
    on_every_backend(|simd, _| {
        let scores: Vec<_> =
            [f32::NEG_INFINITY, -9.0].into_iter().chain((0..300).map(|n| n as f32 + 1.5)).collect();
        let mut found = Vec::new();
        cells(simd, &scores, 1.0, 1.0, &mut found);
        assert_eq!(found, [0, 0].into_iter().chain(0..=255).chain([255; 44]).collect::<Vec<u8>>());
    });
}

#[test]
fn a_hadamard_round_is_a_rotation() {
    on_every_backend(|simd, rng| {
        for dim in [16, 32, 48, 272, 384] {
            let signs: Vec<_> = floats(rng, dim).into_iter().map(f32::signum).collect();
            let (original, first) = (floats(rng, dim), dim / 32);
            let (mut values, mut twin) = (original.clone(), original.clone());
            hadamard_round(simd, &mut values, &signs, first, Direction::Forward);
            hadamard_round(Simd::named("scalar").unwrap(), &mut twin, &signs, first, Direction::Forward);
            assert_abs_diff_eq!(simd.squared_distance(&values, &twin), 0.0, epsilon = 1e-9);
            assert_abs_diff_eq!(
                f64::from(simd.dot(&values, &values)),
                dot(&original, &original),
                epsilon = 1e-3
            );
            assert!(simd.squared_distance(&values, &original) > 1.0);
            hadamard_round(simd, &mut values, &signs, first, Direction::Inverse);
            assert_abs_diff_eq!(simd.squared_distance(&values, &original), 0.0, epsilon = 1e-9);
        }
    });
}

#[test]
fn panel_scores_stay_within_their_deviation() {
    on_every_backend(|simd, rng| {
        for dim in DIMS {
            let (columns, values) = (floats(rng, 50 * dim), floats(rng, 6 * dim));
            let panel = Panel::new(simd, &columns, dim, |column| column[0]);
            let mut rows = ByteRows::default();
            values.chunks(dim).for_each(|row| rows.push(simd, row));
            let (mut scores, mut twin, mut smallest) =
                ([[0.0; PANEL_WIDTH]; 6], [[0.0; PANEL_WIDTH]; 6], [0.0; 6]);
            panel.score(Simd::named("scalar").unwrap(), &rows, &mut twin, &mut smallest);
            panel.score(simd, &rows, &mut scores, &mut smallest);
            for (number, row) in values.chunks(dim).enumerate() {
                for (at, column) in columns.chunks(dim).enumerate() {
                    let epsilon = f64::from(4.0 * panel.deviation(&rows, number));
                    let expected = f64::from(column[0]) - dot(row, column);
                    assert_abs_diff_eq!(f64::from(scores[number][at]), expected, epsilon = epsilon);
                    assert_abs_diff_eq!(scores[number][at], twin[number][at], epsilon = 1e-5);
                }
                assert_eq!(scores[number][50..], [f32::INFINITY; 14]);
                assert_eq!(smallest[number], scores[number].into_iter().fold(f32::INFINITY, f32::min));
            }
        }
    });
}

#[test]
fn thin_products_match_plain_sums() {
    on_every_backend(|simd, rng| {
        for (height, width) in [(1, 1), (5, 13), (6, 12), (31, 100)] {
            let matrix = floats(rng, height * width);
            let thin: Vec<[f32; THIN_WIDTH]> = bytemuck::cast_slice(&floats(rng, 100 * THIN_WIDTH)).to_vec();
            let (plain, transposed) =
                (product(simd, &matrix, &thin[..width]), transposed_product(simd, &matrix, &thin[..height]));
            assert_eq!((plain.len(), transposed.len()), (height, width));
            for lane in 0..THIN_WIDTH {
                let weights: Vec<_> = thin.iter().map(|row| row[lane]).collect();
                for (found, row) in plain.iter().zip(matrix.chunks(width)) {
                    assert_abs_diff_eq!(f64::from(found[lane]), dot(row, &weights), epsilon = 1e-5);
                }
                for (at, found) in transposed.iter().enumerate() {
                    let column: Vec<_> = matrix[at..].iter().step_by(width).copied().collect();
                    assert_abs_diff_eq!(f64::from(found[lane]), dot(&column, &weights), epsilon = 1e-5);
                }
            }
        }
    });
}

#[test]
fn the_sieve_keeps_every_row_within_a_limit_and_few_others() {
    const ROWS: usize = 150;
    let picks: Vec<u32> = (0..ROWS as u32).collect();
    on_every_backend(|simd, rng| {
        let shapes = [(1.0, 0.0), (1e-21, 0.0), (1e-38, 0.0), (1e14, 0.0), (1.0, 1e6), (0.0, 3.0)];
        for (dim, (scale, offset)) in
            [1, 7, 33, 200].into_iter().flat_map(|dim| shapes.map(|shape| (dim, shape)))
        {
            let mut draw =
                |rows| Vec::from_iter(floats(rng, rows * dim).iter().map(|value| value * scale + offset));
            let (queries, values) = (draw(7), draw(ROWS));
            let rows = Gather::new(Rows::of_floats(&values, dim), &picks);
            for measure in [Measure::SquaredDistance, Measure::NegatedDot] {
                let mut all = Vec::new();
                queries
                    .chunks(dim)
                    .for_each(|query| costs(simd, measure, query, Element::F32, &rows, &mut all));
                let tenth = |costs: &[f32]| *costs.to_vec().select_nth_unstable_by(9, f32::total_cmp).1;
                let limits: Vec<_> = all.chunks(ROWS).map(tenth).collect();
                let (mut sieve, mut survivors) =
                    (Sieve::new(simd, measure, queries.clone(), dim), Vec::new());
                sieve.sift(Element::F32, &rows, &limits);
                for (query, (costs, limit)) in all.chunks(ROWS).zip(limits).enumerate() {
                    sieve.survivors(query, &picks, &mut survivors);
                    let is_kept = |row: &u32| costs[*row as usize] > limit || survivors.contains(row);
                    assert!(picks.iter().all(is_kept), "{dim} values of {scale:e} around {offset}");
                    assert!(survivors.len() < 40 || scale < 1.0 || offset > 0.0, "{}", survivors.len());
                }
            }
        }
    });
}
