//! What a search returns.

use super::clock::StageTimes;

/// The work that one query took, and the recall that it reached.
#[derive(Clone, Copy, Debug)]
pub struct Stats {
    pub(crate) lists: usize,
    pub(crate) scanned: usize,
    pub(crate) refined: usize,
    pub(crate) reranked: usize,
    pub(crate) recall: f32,
    pub(crate) times: StageTimes,
}

impl Default for Stats {
    fn default() -> Self {
        Self { lists: 0, scanned: 0, refined: 0, reranked: 0, recall: f32::NAN, times: StageTimes::default() }
    }
}

impl Stats {
    /// An estimate of the share of the true neighbours that the result holds, measured while searching; 1 for an exact
    /// search. `None` for the paper's methods, and for fewer than 1,000 neighbours, which are too few to sample.
    pub fn recall(&self) -> Option<f32> {
        Some(self.recall).filter(|recall| !recall.is_nan())
    }

    /// The lists that were probed.
    pub fn lists(&self) -> usize {
        self.lists
    }

    /// The eligible rows in those lists.
    pub fn scanned(&self) -> usize {
        self.scanned
    }

    /// The rows whose finer codes were read.
    pub fn refined(&self) -> usize {
        self.refined
    }

    /// The rows whose full vectors were read.
    pub fn reranked(&self) -> usize {
        self.reranked
    }
}

/// The ids of each query's nearest rows, in no promised order.
#[derive(Clone, Debug)]
pub struct NeighborIds {
    pub(crate) k: usize,
    pub(crate) ids: Vec<i64>,
    pub(crate) stats: Vec<Stats>,
}

impl NeighborIds {
    /// The number of rows found for each query.
    pub fn k(&self) -> usize {
        self.k
    }

    /// [`k`](Self::k) ids for each query, query after query.
    pub fn ids(&self) -> &[i64] {
        &self.ids
    }

    /// The work of each query.
    pub fn stats(&self) -> &[Stats] {
        &self.stats
    }

    /// The ids, without a copy.
    pub fn into_ids(self) -> Vec<i64> {
        self.ids
    }
}

/// Each query's nearest rows, best first; equal scores are ordered by id.
#[derive(Clone, Debug)]
pub struct Neighbors {
    pub(crate) found: NeighborIds,
    pub(crate) scores: Vec<f32>,
}

impl Neighbors {
    /// The result of one query that has no rows to find.
    pub(crate) fn none() -> Self {
        let stats = vec![Stats { recall: 1.0, ..Stats::default() }];
        Self { found: NeighborIds { k: 0, ids: Vec::new(), stats }, scores: Vec::new() }
    }

    /// The number of rows found for each query.
    pub fn k(&self) -> usize {
        self.found.k()
    }

    /// [`k`](Self::k) ids for each query, query after query.
    pub fn ids(&self) -> &[i64] {
        self.found.ids()
    }

    /// The score of each id: squared distances, rising, or inner products or cosines, falling.
    pub fn scores(&self) -> &[f32] {
        &self.scores
    }

    /// The work of each query.
    pub fn stats(&self) -> &[Stats] {
        self.found.stats()
    }

    /// The scores and the ids, without a copy.
    pub fn into_parts(self) -> (Vec<f32>, Vec<i64>) {
        (self.scores, self.found.ids)
    }
}

/// Distinct rows for a set of seeds, best first; equal places are ordered by id.
#[derive(Clone, Debug, Default)]
pub struct Mined {
    pub(crate) ids: Vec<i64>,
    pub(crate) scores: Vec<f32>,
    pub(crate) seeds: Vec<usize>,
    /// The last row's rank under its seed, counting from 1, if rows go by rank.
    pub(crate) depth: usize,
    /// The rows that the seeds found, with repeats.
    pub(crate) found_rows: usize,
}

impl Mined {
    /// The ids.
    pub fn ids(&self) -> &[i64] {
        &self.ids
    }

    /// The exact score of each row with its seed.
    pub fn scores(&self) -> &[f32] {
        &self.scores
    }

    /// For each row, the number of the seed that it owes its place to; the lowest, if there are several.
    pub fn seeds(&self) -> &[usize] {
        &self.seeds
    }

    /// The ids, the scores and the seeds, without a copy.
    pub fn into_parts(self) -> (Vec<i64>, Vec<f32>, Vec<usize>) {
        (self.ids, self.scores, self.seeds)
    }
}

/// The rows that repeat a kept one, in the order in which they were gone through.
#[derive(Clone, Debug, Default)]
pub struct Duplicates {
    pub(crate) ids: Vec<i64>,
    pub(crate) originals: Vec<i64>,
    pub(crate) scores: Vec<f32>,
}

impl Duplicates {
    /// The ids of the rows to drop.
    pub fn ids(&self) -> &[i64] {
        &self.ids
    }

    /// For each, the id of a kept row that it repeats.
    pub fn originals(&self) -> &[i64] {
        &self.originals
    }

    /// The exact score between the two.
    pub fn scores(&self) -> &[f32] {
        &self.scores
    }

    /// The ids, the originals and the scores, without a copy.
    pub fn into_parts(self) -> (Vec<i64>, Vec<i64>, Vec<f32>) {
        (self.ids, self.originals, self.scores)
    }
}
