//! One data set with its indexes and true neighbours.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result};
use bbc::{BuildOptions, Index, OpenOptions, Quantizer, Stats, Vectors};
use bbc_eval::internal::evaluate::{Quality, Truth};
use bbc_eval::internal::generate::Generator;

use crate::collectors::Recording;
use crate::data::Data;
use crate::hnsw::{self, Graph, Links};
use crate::setting::{Pipeline, Setting};

const KS: [usize; 8] = [100, 500, 1000, 5000, 10_000, 20_000, 40_000, 100_000];
/// Where the paper's "large k" begins.
const LARGE_K: usize = 5000;

/// An index in memory, and the file that it came from.
pub(crate) struct Loaded {
    pub(crate) index: Index,
    pub(crate) path: PathBuf,
}

pub(crate) struct Lab {
    pub(crate) data: Data,
    pub(crate) rabitq: Loaded,
    pub(crate) pq: Loaded,
    pub(crate) graph: Option<Graph>,
    pub(crate) tuned: Mutex<BTreeMap<(Pipeline, usize), Setting>>,
    truth: Truth,
}

impl Lab {
    pub(crate) fn open(data: Data) -> Result<Self> {
        let (rabitq, pq) = (load_index(&data, Quantizer::RaBitQ)?, load_index(&data, Quantizer::Pq)?);
        let (name, k) = (format!("truth-{}-rows", data.rows), KS[KS.len() - 1]);
        let key = (bytemuck::cast_slice::<_, u32>(&data.queries), k);
        let (k, scores, ids) = data.cache.value(&name, key, || {
            let truth = Truth::compute(&rabitq.index, Vectors::new(&data.queries, data.dim)?, k, None)?;
            Ok((truth.k(), truth.scores().to_vec(), truth.ids().to_vec()))
        })?;
        let truth = Truth::from_parts(k, scores, ids);
        Ok(Self { data, rabitq, pq, graph: None, tuned: Mutex::default(), truth })
    }

    pub(crate) fn with_graph(self) -> Result<Self> {
        let Data { rows, dim, cache, .. } = &self.data;
        let (values, key) = (self.data.values(*rows)?, (hnsw::M, hnsw::EF_CONSTRUCTION));
        let links = cache.value(&format!("hnsw-{rows}-rows"), key, || Links::build(&values, *dim))?;
        Ok(Self { graph: Some(Graph::new(links, &values)?), ..self })
    }

    /// The paper's values of k, up to a fifth of the rows.
    pub(crate) fn ks(&self) -> Vec<usize> {
        KS.into_iter().filter(|&k| k <= self.data.rows / 5).collect()
    }

    /// Those that the paper calls large, or else the largest.
    pub(crate) fn large_ks(&self) -> Vec<usize> {
        let mut ks = self.ks();
        ks.split_off(ks.partition_point(|&k| k < LARGE_K).min(ks.len() - 1))
    }

    pub(crate) fn loaded(&self, method: Pipeline) -> &Loaded {
        if method.uses_pq() { &self.pq } else { &self.rabitq }
    }

    /// The paper's m for this data set and CPU.
    pub(crate) fn buckets(&self) -> usize {
        bbc_collector::bucket_count(self.data.dim)
    }

    pub(crate) fn search(&self, setting: &Setting, number: usize) -> Result<(Vec<i64>, Stats)> {
        let query = self.data.query(number);
        if setting.method == Pipeline::Hnsw {
            let graph = self.graph.as_ref().context("no graph was built")?;
            return Ok((graph.search(query, setting.k, setting.search_param), Stats::default()));
        }
        Ok(setting.search(&self.loaded(setting.method).index, query)?)
    }

    pub(crate) fn quality(&self, k: usize, number: usize, found: &[i64]) -> Result<Quality> {
        Ok(self.truth.quality(&self.rabitq.index, number, self.data.query(number), k, found)?)
    }

    /// The RaBitQ estimates in the nearest `nprobe` lists of a few queries.
    pub(crate) fn recordings(&self, nprobe: usize) -> Result<Vec<Recording>> {
        let record =
            |number| Ok(bbc::internal::estimates(&self.rabitq.index, self.data.query(number), nprobe)?);
        (0..self.data.few_queries()).map(record).collect()
    }
}

fn load_index(data: &Data, quantizer: Quantizer) -> Result<Loaded> {
    let options = BuildOptions::new().quantizer(quantizer);
    // Builds are repeatable, so a small one shows whether the engine still builds as it did.
    let sample = Generator::new(32, 0).take(2000)?;
    let engine = Index::build(&Vectors::new(&sample, 32)?, &options)?.to_bytes()?;
    let key = (engine, bbc_ivf::default_list_count(data.rows));
    let read = |path: &Path| {
        let index = Index::open_with(path, &OpenOptions::new().mmap(false).verify(true))?;
        Ok(Loaded { index, path: path.to_owned() })
    };
    let name = format!("{quantizer}-{}-rows", data.rows);
    data.cache.file(&name, key, read, |path| data.build_index(path, &options))
}
