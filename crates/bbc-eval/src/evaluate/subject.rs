//! What is measured: an index of rows or one of documents. For both, a query is a run of values.

use bbc::{DocumentIndex, Documents, Index, Metric, Neighbors, Result, SearchOptions, Stats, Vectors};

/// Rows fetched at once, so that a poor result at a large k takes little memory to evaluate.
const FETCH_ROWS: usize = 1024;

/// An index of either kind.
pub trait Subject {
    /// What its scores are.
    fn metric(&self) -> Metric;

    /// Searches, and passes the ids and the work to `keep`.
    fn search_one(
        &self,
        query: &[f32],
        options: &SearchOptions,
        ids_only: bool,
        keep: &mut dyn FnMut(&[i64], Stats),
    ) -> Result<()>;

    /// Searches for a batch.
    fn search_all(&self, queries: &[&[f32]], options: &SearchOptions) -> Result<Neighbors>;

    /// The exact scores of these distinct ids, in any order.
    fn scores_of(&self, query: &[f32], ids: &[i64]) -> Result<Vec<f64>>;
}

impl Subject for Index {
    fn metric(&self) -> Metric {
        self.metric()
    }

    fn search_one(
        &self,
        query: &[f32],
        options: &SearchOptions,
        ids_only: bool,
        keep: &mut dyn FnMut(&[i64], Stats),
    ) -> Result<()> {
        match ids_only {
            true => self.search_ids(query, options).map(|found| keep(found.ids(), found.stats()[0])),
            false => self.search(query, options).map(|found| keep(found.ids(), found.stats()[0])),
        }
    }

    fn search_all(&self, queries: &[&[f32]], options: &SearchOptions) -> Result<Neighbors> {
        self.search_batch(Vectors::new(&queries.concat(), self.dim())?, options)
    }

    fn scores_of(&self, query: &[f32], ids: &[i64]) -> Result<Vec<f64>> {
        let norm = sum_pairs(query, query, |a, b| a * b).sqrt();
        let scale = if self.metric() == Metric::Cosine && norm > 0.0 { norm } else { 1.0 };
        let score = |row: &[f32]| match self.metric() {
            Metric::L2 => sum_pairs(row, query, |a, b| (a - b) * (a - b)),
            _ => sum_pairs(row, query, |a, b| a * b) / scale,
        };
        let mut scores = Vec::with_capacity(ids.len());
        for ids in ids.chunks(FETCH_ROWS) {
            scores.extend(self.get(ids)?.chunks_exact(self.dim()).map(score));
        }
        Ok(scores)
    }
}

impl Subject for DocumentIndex {
    /// A sum of cosines is no distance.
    fn metric(&self) -> Metric {
        Metric::InnerProduct
    }

    fn search_one(
        &self,
        query: &[f32],
        options: &SearchOptions,
        _: bool,
        keep: &mut dyn FnMut(&[i64], Stats),
    ) -> Result<()> {
        self.search(query, options).map(|found| keep(found.ids(), found.stats()[0]))
    }

    fn search_all(&self, queries: &[&[f32]], options: &SearchOptions) -> Result<Neighbors> {
        let lengths = Vec::from_iter(queries.iter().map(|query| query.len() / self.dim()));
        self.search_batch(Documents::new(&queries.concat(), self.dim(), &lengths)?, options)
    }

    fn scores_of(&self, query: &[f32], ids: &[i64]) -> Result<Vec<f64>> {
        let found = self.rerank(query, ids, &SearchOptions::top(ids.len()).threads(1))?;
        Ok(found.scores().iter().map(|&score| score.into()).collect())
    }
}

fn sum_pairs(left: &[f32], right: &[f32], term: impl Fn(f64, f64) -> f64) -> f64 {
    left.iter().zip(right).map(|(&a, &b)| term(a.into(), b.into())).sum()
}
