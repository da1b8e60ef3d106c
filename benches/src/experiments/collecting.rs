//! Exp-3, Exp-4 and Exp-6: the collectors alone, on recorded RaBitQ estimates.
//!
//! Theorem 1 leaves its constants open. They are taken from a normal distribution as wide as the scanned distances.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use bbc_collector::{Collector, kth_smallest};
use bbc_eval::internal::plot::{Axis, Panel};
use serde::Serialize;

use super::ratios;
use crate::collectors::{Collect, Kind, Recording};
use crate::lab::Lab;
use crate::measure::{mean, milliseconds};
use crate::report::{Claim, Report};
use crate::setting::{Pipeline, Setting};

/// Multiples of the nprobe that reaches recall 0.95.
const PROBE_FACTORS: [f64; 3] = [0.5, 1.0, 2.0];
const BUCKET_COUNTS: [usize; 6] = [8, 16, 32, 64, 128, 255];

fn record(lab: &Lab, k: usize, probe_factor: f64) -> Result<Vec<Recording>> {
    lab.recordings(lab.tuned(Pipeline::Greedy, k)?.scaled(probe_factor).search_param)
}

fn mean_scanned(recordings: &[Recording]) -> f64 {
    mean(recordings.iter().map(|lists| lists.iter().map(Vec::len).sum::<usize>() as f64))
}

/// The mean milliseconds of each collector. They take turns, and each query's best of `passes` counts.
fn time(collectors: &mut [Box<dyn Collect>], recordings: &[Recording], k: usize, passes: usize) -> Vec<f64> {
    let mut best = Vec::new();
    let mut times = vec![vec![f64::INFINITY; recordings.len()]; collectors.len()];
    for (number, lists) in recordings.iter().enumerate().cycle().take(passes * recordings.len()) {
        for (collector, times) in collectors.iter_mut().zip(&mut times) {
            // A scan leaves its estimates in the cache.
            black_box(lists.iter().flatten().fold(0, |bits, estimate| bits ^ estimate.to_bits()));
            let start = Instant::now();
            collector.collect(lists, k, black_box(&mut best));
            times[number] = times[number].min(milliseconds(start.elapsed()));
        }
    }
    times.into_iter().map(|times| mean(times.into_iter())).collect()
}

#[derive(Serialize)]
struct CollectorTime {
    collector: Kind,
    k: usize,
    probe_factor: f64,
    queries: usize,
    scanned: f64,
    ms: f64,
}

pub(super) fn collectors(lab: &Lab) -> Result<Report> {
    let (mut rows, mut panels) = (Vec::new(), Vec::new());
    for k in lab.ks() {
        let title = format!("{}, k = {k}", lab.data.name);
        let mut panel = Panel::new(title, Axis::linear("estimates, thousands"), Axis::log("ms"));
        for probe_factor in PROBE_FACTORS {
            let recordings = record(lab, k, probe_factor)?;
            // The sorted buffer takes seconds a query at a large k.
            let (&sorted, others) = Kind::ALL.split_last().expect("there are collectors");
            let mut groups = vec![(others.to_vec(), &recordings[..], 2)];
            groups.extend((probe_factor == 1.0).then(|| (vec![sorted], &recordings[..1], 1)));
            for (kinds, recordings, passes) in groups {
                let mut collectors: Vec<_> = kinds.iter().map(|kind| kind.collector(lab.buckets())).collect();
                let (queries, scanned) = (recordings.len(), mean_scanned(recordings));
                for (collector, ms) in kinds.into_iter().zip(time(&mut collectors, recordings, k, passes)) {
                    panel.point(&collector.to_string(), scanned / 1e3, ms);
                    rows.push(CollectorTime { collector, k, probe_factor, queries, scanned, ms });
                }
            }
        }
        panels.push(panel);
    }
    let times = |kind| -> Vec<(usize, f64)> {
        let tuned = rows.iter().filter(|row| row.collector == kind && row.probe_factor == 1.0);
        tuned.map(|row| (row.k, row.ms)).collect()
    };
    let claim = |&kind: &Kind| {
        let paper = match kind {
            Kind::PlainHeap | Kind::FilteredHeap => "2.1 at k = 5,000, 15 at 100,000",
            Kind::Lazy => "1.7 at k = 5,000, 6.2 at 100,000",
            _ => "",
        };
        Claim::new(
            format!("Speed of buckets over {kind}"),
            paper,
            ratios(&times(kind), &times(Kind::Buckets)),
        )
    };
    let mut claims = vec![Claim::new("Milliseconds of buckets", "", times(Kind::Buckets))];
    claims.extend(Kind::ALL[1..].iter().map(claim));
    Report::new(lab, &rows, panels, claims)
}

/// Means over the queries, as unsquared distances.
#[derive(Serialize)]
struct Thresholds {
    k: usize,
    probe_factor: f64,
    scanned: f64,
    exact: f64,
    relaxed: f64,
    theorem_gap: f64,
}

fn distance(squared: f32) -> f64 {
    f64::from(squared).max(0.0).sqrt()
}

/// Theorem 1's bound, with the constants of a normal distribution as wide as that of the estimates:
/// c1 = 1/2 and c0·d = 1 / 2σ².
fn theorem_gap(estimates: &[f32], buckets: usize) -> f64 {
    let distances = || estimates.iter().copied().map(distance);
    let centre = mean(distances());
    let variance = mean(distances().map(|distance| (distance - centre).powi(2)));
    (2.0 * variance).sqrt() * (std::f64::consts::PI.sqrt() / 2.0 + (buckets as f64).ln().sqrt())
}

pub(super) fn thresholds(lab: &Lab) -> Result<Report> {
    let mut rows = Vec::new();
    let mut collector = Collector::default().with_buckets(lab.buckets());
    for k in lab.ks() {
        for probe_factor in PROBE_FACTORS {
            let recordings = record(lab, k, probe_factor)?;
            let per_query = recordings.iter().filter_map(|lists| {
                let estimates = lists.concat();
                let exact = distance(kth_smallest(&estimates, k)?);
                // Finishing would make the threshold exact.
                collector.reset(k);
                lists.iter().for_each(|list| collector.push(list, 0));
                Some([exact, distance(collector.threshold()), theorem_gap(&estimates, lab.buckets())])
            });
            let per_query: Vec<[f64; 3]> = per_query.collect();
            let [exact, relaxed, theorem_gap] = [0, 1, 2].map(|at| mean(per_query.iter().map(|all| all[at])));
            let scanned = mean_scanned(&recordings);
            rows.push(Thresholds { k, probe_factor, scanned, exact, relaxed, theorem_gap });
        }
    }
    let gap = |row: &Thresholds| 100.0 * (row.relaxed / row.exact - 1.0);
    let bound = |row: &Thresholds| 100.0 * row.theorem_gap / row.exact;
    let tuned = |value: &dyn Fn(&Thresholds) -> f64| -> Vec<(usize, f64)> {
        rows.iter().filter(|row| row.probe_factor == 1.0).map(|row| (row.k, value(row))).collect()
    };

    let name = &lab.data.name;
    let mut values = Panel::new(format!("{name}: thresholds"), Axis::log("k"), Axis::linear("distance"));
    tuned(&|row| row.exact).into_iter().for_each(|(k, exact)| values.point("exact", k as f64, exact));
    tuned(&|row| row.relaxed).into_iter().for_each(|(k, relaxed)| values.point("relaxed", k as f64, relaxed));
    let mut gaps = Panel::new(format!("{name}: their gap"), Axis::log("k"), Axis::log("% of the exact one"));
    for row in &rows {
        gaps.point(&format!("gap at {} × nprobe", row.probe_factor), row.k as f64, gap(row));
    }
    gaps.guide("Theorem 1", tuned(&bound).into_iter().map(|(k, bound)| (k as f64, bound)));
    let claims = vec![
        Claim::new("Threshold gap, % of the distance", "0.3", tuned(&gap)),
        Claim::new("Theorem 1's bound on it, %", "", tuned(&bound)),
    ];
    Report::new(lab, &rows, vec![values, gaps], claims)
}

#[derive(Serialize)]
struct BucketTime {
    k: usize,
    buckets: usize,
    collector_ms: f64,
    greedy_ms: f64,
    greedy_reranked: f64,
}

pub(super) fn bucket_counts(lab: &Lab) -> Result<Report> {
    let mut counts = [&BUCKET_COUNTS[..], &[lab.buckets()]].concat();
    counts.sort_unstable();
    counts.dedup();
    let mut rows = Vec::new();
    for k in lab.large_ks() {
        let mut collectors: Vec<_> = counts.iter().map(|&buckets| Kind::Buckets.collector(buckets)).collect();
        let alone = time(&mut collectors, &record(lab, k, 1.0)?, k, 3);
        let tuned = lab.tuned(Pipeline::Greedy, k)?;
        let settings: Vec<_> =
            counts.iter().map(|&count| Setting { buckets: Some(count), ..tuned }).collect();
        let whole = lab.measure(&settings, lab.data.query_count().div_ceil(2))?;
        rows.extend(counts.iter().zip(alone).zip(whole).map(|((&buckets, collector_ms), whole)| {
            BucketTime { k, buckets, collector_ms, greedy_ms: whole.ms, greedy_reranked: whole.reranked }
        }));
    }

    let (mut panels, mut claims) = (Vec::new(), Vec::new());
    let alone: fn(&BucketTime) -> f64 = |row| row.collector_ms;
    for (part, ms) in [("the collector", alone), ("greedy", |row| row.greedy_ms)] {
        let title = format!("{}: {part}", lab.data.name);
        let mut panel = Panel::new(
            title,
            Axis::log(format!("m (the equation gives {})", lab.buckets())),
            Axis::log("ms"),
        );
        rows.iter().for_each(|row| panel.point(&format!("k = {}", row.k), row.buckets as f64, ms(row)));
        panels.push(panel);
        let fastest = |of_k: &[BucketTime]| (of_k[0].k, of_k.iter().map(ms).fold(f64::INFINITY, f64::min));
        let fastest: Vec<_> = rows.chunks(counts.len()).map(fastest).collect();
        for (buckets, paper) in [(BUCKET_COUNTS[0], "1.3 to 1.5"), (lab.buckets(), "1")] {
            let times: Vec<_> =
                rows.iter().filter(|row| row.buckets == buckets).map(|row| (row.k, ms(row))).collect();
            let subject = format!("Time of {part} at m = {buckets} over that at the best m");
            claims.push(Claim::new(subject, paper, ratios(&times, &fastest)));
        }
    }
    Report::new(lab, &rows, panels, claims)
}
