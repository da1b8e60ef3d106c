//! The `profile` program.

mod misses;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use self::misses::{Counter, Work};
use crate::collectors::Kind;
use crate::data::DataOptions;
use crate::experiments::stages;
use crate::lab::Lab;
use crate::measure::Point;
use crate::report::{Claim, claims_table, figure, table};
use crate::setting::Pipeline;

/// Prints the time of each stage of each method at recall 0.95, and L1 cache misses.
#[derive(Debug, clap::Parser)]
#[command(name = "profile")]
pub struct Options {
    #[command(flatten)]
    data: DataOptions,
    /// The numbers of neighbours [default: 10,000 and 100,000, or less on small data]
    #[arg(short, num_args = 1.., value_name = "K")]
    k: Vec<NonZeroUsize>,
    /// Leave out the cache misses
    #[arg(long)]
    no_misses: bool,
    /// Only do the work in this file: how the program runs itself under a counter
    #[arg(long, hide = true)]
    replay: Option<PathBuf>,
}

impl Options {
    /// Prints the profile.
    pub fn run(&self) -> Result<()> {
        if let Some(path) = &self.replay {
            return misses::replay(path);
        }
        let lab = Lab::open(self.data.load()?)?;
        let largest = lab.ks().into_iter().fold(1, usize::max);
        let mut ks: Vec<usize> = self.k.iter().map(|k| k.get()).collect();
        ensure!(ks.iter().all(|&k| k <= largest), "k can be at most {largest} on this data");
        if ks.is_empty() {
            ks = vec![largest / 10, largest];
        }
        println!("Milliseconds a query, on {}\n", bbc::simd_backend()?);
        println!("{}", stage_table(&stages::measure(&lab, &ks)?));
        if self.no_misses {
            return Ok(());
        }
        match Counter::find() {
            Some(counter) => {
                println!("Thousands of L1 data misses a query, {}\n", counter.description());
                print!("{}", claims_table(&count_misses(&lab, &ks, counter)?));
            }
            None => eprintln!("no L1 misses: they need perf with hardware counters, or valgrind"),
        }
        Ok(())
    }
}

fn stage_table(points: &[Point]) -> String {
    let stages = points[0].stages.iter().map(|&(stage, _)| stage);
    let header = ["k", "method", "total"].into_iter().chain(stages).chain(["scanned", "reranked"]);
    let row = |point: &Point| {
        let stages = point.stages.iter().map(|&(_, ms)| ms);
        let figures = [point.ms].into_iter().chain(stages).chain([point.scanned, point.reranked]).map(figure);
        [point.setting.k.to_string(), stages::label(&point.setting)].into_iter().chain(figures).collect()
    };
    table(
        &[header.map(str::to_owned).collect()].into_iter().chain(points.iter().map(row)).collect::<Vec<_>>(),
    )
}

fn count_misses(lab: &Lab, ks: &[usize], counter: Counter) -> Result<Vec<Claim>> {
    let queries = if counter == Counter::Cachegrind { 1 } else { lab.data.few_queries() };
    let count = |work: &dyn Fn(usize) -> Result<Work>| -> Result<Vec<(usize, f64)>> {
        ks.iter().map(|&k| Ok((k, counter.misses(&work(k)?)? / queries as f64 / 1e3))).collect()
    };
    let mut claims = Vec::new();
    for method in Pipeline::MAIN.into_iter().chain([Pipeline::Minimal]) {
        let search = |k| {
            let (index, setting) = (lab.loaded(method).path.clone(), lab.tuned(method, k)?);
            Ok(Work::Search { index, setting, queries: lab.data.queries[..queries * lab.data.dim].to_vec() })
        };
        let paper = match method {
            Pipeline::Early => "523 at k = 100,000, re-ranking alone",
            Pipeline::PqHeap => "761 at k = 100,000, re-ranking alone",
            _ => "",
        };
        claims.push(Claim::new(format!("Search by {method}"), paper, count(&search)?));
    }
    // The sorted buffer would take minutes under cachegrind.
    for kind in Kind::ALL.into_iter().filter(|&kind| kind != Kind::Sorted) {
        let collect = |k| {
            let mut recordings = lab.recordings(lab.tuned(Pipeline::Greedy, k)?.search_param)?;
            recordings.truncate(queries);
            Ok(Work::Collect { kind, buckets: lab.buckets(), k, recordings })
        };
        let paper = match kind {
            Kind::Buckets => "410 at k = 100,000, with the scan",
            Kind::PlainHeap => "970 at k = 100,000, with the scan",
            _ => "",
        };
        claims.push(Claim::new(format!("Collecting by {kind}"), paper, count(&collect)?));
    }
    Ok(claims)
}
