//! `bbc demo`.

use std::time::Instant;

use anyhow::Result;
use bbc::{BuildOptions, Index, Method, SearchOptions, Stats, Vectors};
use bbc_eval::internal::evaluate::{Trial, Truth, measure};
use bbc_eval::internal::generate::Generator;

use super::positive;
use crate::terminal::{bar, note, print, watch};
use crate::text::{grouped, rows, table};

const DIM: usize = 96;
const QUERIES: usize = 60;
const BATCH_QUERIES: usize = 300;
const KS: [usize; 3] = [100, 10_000, 100_000];
/// Tuning stops when it knows the heap pipeline's `nprobe` to within this share.
const NPROBE_PRECISION: f64 = 0.05;

#[derive(clap::Args)]
pub(super) struct Demo {
    /// The number of vectors to generate
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = positive)]
    rows: usize,
}

impl Demo {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let mut generator = Generator::new(DIM, 0);
        let queries = generator.take(QUERIES)?;
        let queries = Vectors::new(&queries, DIM)?;
        let index = self.build(&mut generator, threads)?;

        let batch = generator.take(BATCH_QUERIES)?;
        let batch = Vectors::new(&batch, DIM)?;

        let mut ks = KS.map(|k| k.min(index.len())).to_vec();
        ks.dedup();
        let truth = Truth::compute(&index, queries, KS[KS.len() - 1], threads)?;
        let contest = Contest { index: &index, queries, batch, truth: &truth, threads };
        let bar = bar("searching", ks.len());
        let lines: Vec<_> = bar.wrap_iter(ks.iter()).map(|&k| contest.run(k)).collect::<Result<_>>()?;
        drop(bar);

        let header = [
            "k",
            "bbc ms",
            "recall",
            "heap ms",
            "recall",
            "brute force ms",
            "vs heap",
            "vs brute force",
            "batch ms",
        ];
        print(&format!(
            "\n{}\n\
             Means of {QUERIES} queries, one at a time on one thread ({}), with exact scores in order.\n\
             bbc is asked for recall 0.95. The heap pipeline is the conventional search of the same\n\
             index, with as many lists as it needs for the same recall. The last column is bbc's time\n\
             a query in a batch of {BATCH_QUERIES}, on one thread too.\n\n\
             On your own vectors: bbc build base.npy -o base.bbc && bbc eval base.bbc query.npy -k 10000\n",
            table(header, &lines),
            bbc::simd_backend()?,
        ))
    }

    fn build(&self, generator: &mut Generator, threads: Option<usize>) -> Result<Index> {
        note(format_args!("Generating {} of {DIM} dimensions, in clusters", rows(self.rows)));
        let base = generator.take(self.rows)?;
        let base = Vectors::new(&base, DIM)?;
        let start = Instant::now();
        let index =
            watch(|progress| Index::build(&base, &BuildOptions::new().threads(threads).progress(progress)))?;
        note(format_args!("Built the index in {:.1} s", start.elapsed().as_secs_f64()));
        Ok(index)
    }
}

struct Contest<'a> {
    index: &'a Index,
    queries: Vectors<'a>,
    batch: Vectors<'a>,
    truth: &'a Truth,
    threads: Option<usize>,
}

impl Contest<'_> {
    /// Times the searches at one k, and returns the line of the table.
    fn run(&self, k: usize) -> Result<[String; 9]> {
        let default = SearchOptions::top(k);
        let settings = [default.clone(), self.tuned_heap(&default)?, default.clone().recall(1.0)];
        let mut trials = settings.map(|options| Trial::new(options, false));
        // Brute force runs apart, as it would empty the caches for whichever search came next.
        let (rivals, brute_force) = trials.split_at_mut(2);
        for group in [brute_force, rivals] {
            measure(
                self.index,
                &Vec::from_iter(self.queries.values().chunks(DIM)),
                self.truth,
                group,
                &|_| (),
            )?;
        }
        let [ours, heap, brute_force] = trials.each_ref().map(Trial::ms_per_query);
        let start = Instant::now();
        self.index.search_batch(self.batch, &default.threads(1))?;
        let batch = 1000.0 * start.elapsed().as_secs_f64() / BATCH_QUERIES as f64;
        Ok([
            grouped(k),
            format!("{ours:.2}"),
            format!("{:.3}", trials[0].recall()),
            format!("{heap:.2}"),
            format!("{:.3}", trials[1].recall()),
            format!("{brute_force:.2}"),
            format!("{:.1}x", heap / ours),
            format!("{:.1}x", brute_force / ours),
            format!("{batch:.2}"),
        ])
    }

    /// The heap pipeline with about the fewest lists that reach the recall of `default`.
    fn tuned_heap(&self, default: &SearchOptions) -> Result<SearchOptions> {
        let heap = |nprobe: usize| default.clone().method(Method::Heap).nprobe(nprobe);
        let (target, lists) = self.recall_and_lists(default.clone())?;
        // The search starts near the answer and at most doubles, as many lists are slow to try.
        let (mut too_few, mut enough, mut nprobe) = (0, self.index.nlist(), lists);
        while enough - too_few > 1.max((NPROBE_PRECISION * enough as f64) as usize) {
            nprobe = nprobe.clamp(too_few + 1, enough - 1);
            if self.recall_and_lists(heap(nprobe))?.0 >= target {
                enough = nprobe;
            } else {
                too_few = nprobe;
            }
            nprobe = too_few.midpoint(enough).min(2 * nprobe);
        }
        Ok(heap(enough))
    }

    /// The means over the queries, from one untimed batch.
    fn recall_and_lists(&self, options: SearchOptions) -> Result<(f64, usize)> {
        let found = self.index.search_ids_batch(self.queries, &options.threads(self.threads))?;
        let results = self.queries.values().chunks_exact(DIM).zip(found.ids().chunks_exact(found.k()));
        let mut recall = 0.0;
        for (number, (query, ids)) in results.enumerate() {
            recall += self.truth.quality(self.index, number, query, found.k(), ids)?.recall;
        }
        Ok((recall / QUERIES as f64, found.stats().iter().map(Stats::lists).sum::<usize>() / QUERIES))
    }
}
