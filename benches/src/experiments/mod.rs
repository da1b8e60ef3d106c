//! The `experiment` program.

mod collecting;
mod memory;
pub(crate) mod stages;
mod throughput;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::data::{DataOptions, MIN_ROWS};
use crate::lab::Lab;
use crate::measure::Point;
use crate::names::name_of;
use crate::report::{self, Report};
use crate::setting::Pipeline;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Name {
    /// Each of the others
    All,
    /// Queries a second against recall
    Exp1,
    /// Relative error against recall
    Exp2,
    /// The time of each collector
    Exp3,
    /// The relaxed threshold against the exact one
    Exp4,
    /// The rows re-ranked, and their time
    Exp5,
    /// Time against the number of buckets
    Exp6,
    /// The time of each stage
    Breakdown,
    /// The memory of a query
    Memory,
    /// exp1 on the first rows, with HNSW
    Hnsw,
}

/// Reruns the paper's experiments, and prints its claims beside our figures.
#[derive(Debug, clap::Parser)]
#[command(name = "experiment")]
pub struct Options {
    /// The experiments to run
    #[arg(required = true)]
    names: Vec<Name>,
    #[command(flatten)]
    data: DataOptions,
    /// The rows that `hnsw` uses; 0 leaves it out of `all` [default: 500,000, or 5,000 with --quick]
    #[arg(long, value_name = "N")]
    hnsw_rows: Option<usize>,
    /// Where the JSON and SVG files go [default: target/experiments/DATA]
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

impl Options {
    /// Runs the experiments.
    pub fn run(&self) -> Result<()> {
        let start = Instant::now();
        let data = self.data.load()?;
        let hnsw_rows = self.hnsw_rows.unwrap_or(if data.quick { 5000 } else { 500_000 });
        let in_all = |name| name != Name::All && (name != Name::Hnsw || hnsw_rows > 0);
        let mut names = Name::value_variants().to_vec();
        names.retain(
            |&name| if self.names.contains(&Name::All) { in_all(name) } else { self.names.contains(&name) },
        );
        let with_hnsw = names.pop_if(|name| *name == Name::Hnsw).is_some();
        ensure!(!with_hnsw || hnsw_rows >= MIN_ROWS, "--hnsw-rows must be at least {MIN_ROWS}");

        let out = self.out.clone().unwrap_or_else(|| PathBuf::from("target/experiments").join(&data.name));
        std::fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
        let mut claims = Vec::new();
        let mut keep = |name: Name, report: Report| {
            report.save(&out, &name_of(&name))?;
            eprintln!("[{:.0} s] {}", start.elapsed().as_secs_f64(), name_of(&name));
            claims.extend(report.claims);
            anyhow::Ok(())
        };

        let prefix = with_hnsw.then(|| data.prefix(hnsw_rows)).transpose()?;
        if !names.is_empty() {
            let mut shared = Shared { lab: Lab::open(data)?, curves: None, stages: None };
            eprintln!("[{:.0} s] loaded", start.elapsed().as_secs_f64());
            names.into_iter().try_for_each(|name| keep(name, shared.run(name)?))?;
        }
        if let Some(prefix) = prefix {
            let lab = Lab::open(prefix)?.with_graph()?;
            keep(Name::Hnsw, throughput::hnsw(&lab, &throughput::curves(&lab)?)?)?;
        }
        let table = report::claims_table(&claims);
        report::write(&out.join("claims.md"), &table)?;
        print!("{table}");
        eprintln!("the results are in {}", out.display());
        Ok(())
    }
}

/// A lab, and the measurements that serve two experiments.
struct Shared {
    lab: Lab,
    curves: Option<throughput::Curves>,
    stages: Option<Vec<Point>>,
}

impl Shared {
    fn run(&mut self, name: Name) -> Result<Report> {
        let Self { lab, curves, stages } = self;
        let measure_stages = || stages::measure(lab, &lab.ks());
        match name {
            Name::Exp1 => throughput::speed(lab, once(curves, || throughput::curves(lab))?),
            Name::Exp2 => throughput::error(lab, once(curves, || throughput::curves(lab))?),
            Name::Exp3 => collecting::collectors(lab),
            Name::Exp4 => collecting::thresholds(lab),
            Name::Exp5 => stages::reranking(lab, once(stages, measure_stages)?),
            Name::Exp6 => collecting::bucket_counts(lab),
            Name::Breakdown => stages::breakdown(lab, once(stages, measure_stages)?),
            Name::Memory => memory::memory(lab),
            Name::All | Name::Hnsw => unreachable!("`Options::run` handles these"),
        }
    }
}

fn once<T>(slot: &mut Option<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    let value = slot.take().map_or_else(make, Ok)?;
    Ok(slot.insert(value))
}

/// For each k, a value of one method. There must be one point for each method, k and kind of result.
fn by_k(
    points: &[Point],
    method: Pipeline,
    scored: bool,
    value: impl Fn(&Point) -> f64,
) -> Vec<(usize, f64)> {
    let wanted = |point: &&Point| (point.setting.method, point.setting.scored) == (method, scored);
    points.iter().filter(wanted).map(|point| (point.setting.k, value(point))).collect()
}

/// For each k, the first value over the second.
fn ratios(above: &[(usize, f64)], below: &[(usize, f64)]) -> Vec<(usize, f64)> {
    let ratio = |&(k, value): &(usize, f64)| Some((k, value / below.iter().find(|other| other.0 == k)?.1));
    above.iter().filter_map(ratio).collect()
}
