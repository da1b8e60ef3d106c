//! FastScan on codes far larger than the caches, beside a plain read of the same memory.

use std::hint::black_box;
use std::time::Duration;

use bbc_quant::internal::Codec;
use bbc_simd::Simd;
use bbc_simd::internal::{
    BLOCK_ROWS, BlockLayout, Candidates, Estimator, Lookahead, Lut, Rows, SUB_DIM, Scan, Seeker, scan,
    vectorize,
};
use criterion::{Criterion, SamplingMode, Throughput};
use half::bf16;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const BYTES: usize = 1 << 30;
/// The rows of one call, like those of a list.
const LIST_ROWS: usize = 1024;
/// The rows of which all others are copies.
const DISTINCT_ROWS: usize = 64 * LIST_ROWS;
/// The share of rows that pass the limit, about as at k = 10,000.
const KEPT_SHARE: f64 = 0.1;

fn fill_with_codes(memory: &mut [u8], dim: usize, random: &mut StdRng) {
    let layout = BlockLayout::new(dim);
    let (mut codes, mut row) = (vec![0; dim / SUB_DIM], vec![0; layout.row_bytes()]);
    let (first, rest) = memory.split_at_mut(DISTINCT_ROWS * layout.row_bytes());
    for block in first.chunks_exact_mut(layout.block_bytes()) {
        for lane in 0..BLOCK_ROWS {
            codes.fill_with(|| random.random_range(0..16));
            BlockLayout::pack(bf16::from_f32(random.random()), bf16::ONE, &codes, &mut row);
            BlockLayout::put(&row, lane, block);
        }
    }
    rest.chunks_mut(first.len()).for_each(|copy| copy.copy_from_slice(&first[..copy.len()]));
}

/// Scans list after list, and hands the rows kept of each to `take`.
fn scan_lists(
    simd: Simd,
    lut: &Lut,
    codes: &[u8],
    list_bytes: usize,
    limit: f32,
    take: &mut dyn FnMut(&Candidates),
) {
    let estimator = Estimator { base: 0.0, bias_weight: 1.0, dot_weight: -2.0, deviation: 0.0 };
    let (eligible, mut kept) = (&[u16::MAX; LIST_ROWS / BLOCK_ROWS], Candidates::default());
    let blocks = Rows::new(codes, &[], list_bytes / eligible.len());
    let all = 0..(codes.len() / list_bytes * LIST_ROWS) as u32;
    let mut ahead = Lookahead::new(blocks, std::slice::from_ref(&all));
    for blocks in codes.chunks_exact(list_bytes) {
        kept.clear();
        let run = Scan { rows: 0..LIST_ROWS as u32, blocks, eligible };
        scan(simd, &run, &mut ahead, &mut [Seeker { lut, estimator, limit, margin: 1.9, kept: &mut kept }]);
        take(&kept);
    }
}

fn read(simd: Simd, memory: &[u8]) -> u64 {
    let words: &[u64] = bytemuck::cast_slice(memory);
    vectorize(
        simd,
        #[inline(always)]
        || words.iter().fold(0, |bits, word| bits ^ word),
    )
}

fn main() -> anyhow::Result<()> {
    let mut criterion = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    let (simd, mut random) = (Simd::from_env()?, StdRng::seed_from_u64(0));
    let mut memory = bbc_benches::huge_pages(BYTES)?;
    for dim in [128, 384] {
        let list_bytes = LIST_ROWS * BlockLayout::new(dim).row_bytes();
        let codes = &mut memory[..BYTES / list_bytes * list_bytes];
        fill_with_codes(codes, dim, &mut random);
        let query: Vec<f32> = (0..dim).map(|_| random.random_range(-1.0..1.0)).collect();
        let mut lut = Lut::default();
        lut.fill(simd, Codec::rabitq(dim, 0).codebook(), &query);

        let mut sample = Vec::new();
        let first_lists = &codes[..DISTINCT_ROWS / LIST_ROWS * list_bytes];
        scan_lists(simd, &lut, first_lists, list_bytes, f32::INFINITY, &mut |kept| {
            sample.extend(&kept.estimates)
        });
        let limit = bbc_collector::kth_smallest(&sample, (KEPT_SHARE * DISTINCT_ROWS as f64) as usize);
        let limit = limit.expect("every row was kept");

        let mut group = criterion.benchmark_group(format!("{}-{dim}", simd.name()));
        group.sampling_mode(SamplingMode::Flat).throughput(Throughput::BytesDecimal(codes.len() as u64));
        group.bench_function("read", |bencher| bencher.iter(|| read(simd, black_box(codes))));
        group.bench_function("fastscan", |bencher| {
            bencher
                .iter(|| scan_lists(simd, &lut, codes, list_bytes, limit, &mut |kept| _ = black_box(kept)));
        });
        group.finish();
    }
    criterion.final_summary();
    Ok(())
}
