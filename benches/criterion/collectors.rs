//! The collectors on the RaBitQ estimates that real queries scan for recall 0.95. An iteration is one query.
//!
//! `BBC_BENCH_DATA` names a data folder; without it the vectors are generated.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use bbc_benches::collectors::Kind;
use criterion::{Criterion, SamplingMode};

const KS: [usize; 2] = [10_000, 100_000];

fn main() -> anyhow::Result<()> {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    let folder = std::env::var_os("BBC_BENCH_DATA").map(PathBuf::from);
    for (k, recordings) in KS.into_iter().zip(bbc_benches::record_estimates(folder.as_deref(), &KS)?) {
        let mut group = criterion.benchmark_group(format!("collect-{k}"));
        group.sampling_mode(SamplingMode::Flat);
        // The sorted buffer would take minutes at the larger k; `experiment exp3` times it on one query.
        for kind in Kind::ALL.into_iter().filter(|&kind| kind != Kind::Sorted || k == KS[0]) {
            let (mut collector, mut best) = (kind.collector(bbc_collector::bucket_count(0)), Vec::new());
            group.bench_function(kind.to_string(), |bencher| {
                // Queries differ in size, so every sample takes each equally often.
                bencher.iter_custom(|iterations| {
                    let (passes, start) = (iterations.div_ceil(recordings.len() as u64), Instant::now());
                    for lists in (0..passes).flat_map(|_| &recordings) {
                        collector.collect(lists, k, std::hint::black_box(&mut best));
                    }
                    start.elapsed().mul_f64(iterations as f64 / (passes * recordings.len() as u64) as f64)
                });
            });
        }
        group.finish();
    }
    criterion.final_summary();
    Ok(())
}
