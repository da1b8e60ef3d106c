//! The true neighbours, and how close a result comes to them.

use bbc::{Index, Metric, Result, SearchOptions, Vectors};
use rustc_hash::FxHashSet;

use super::subject::Subject;

/// Scores that differ by this share are tied: the rounding of an `f32` sum.
const TIE_TOLERANCE: f64 = 1e-6;

/// The exact nearest rows of some queries, best first. It serves any k up to its own.
#[derive(Clone, Debug)]
pub struct Truth {
    k: usize,
    scores: Vec<f32>,
    ids: Vec<i64>,
}

/// How close one query's result is to the truth.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Quality {
    /// The share of the true top k that was found. A row that ties with the k-th counts.
    pub recall: f64,
    /// The mean of found over true distance, less 1, rank by rank, on unsquared distances above
    /// zero. There is none for inner products, which are no distances.
    pub relative_error: Option<f64>,
}

impl Truth {
    /// Finds the `k` nearest rows of each query by exact search. They take 12 bytes each.
    pub fn compute(index: &Index, queries: Vectors<'_>, k: usize, threads: Option<usize>) -> Result<Self> {
        Self::of(index, &Vec::from_iter(queries.values().chunks(queries.dim())), k, threads)
    }

    pub(super) fn of(
        index: &dyn Subject,
        queries: &[&[f32]],
        k: usize,
        threads: Option<usize>,
    ) -> Result<Self> {
        let found = index.search_all(queries, &SearchOptions::top(k).recall(1.0).threads(threads))?;
        let k = found.k();
        let (scores, ids) = found.into_parts();
        Ok(Self { k, scores, ids })
    }

    /// A truth from the values of [`k`](Self::k), [`scores`](Self::scores) and [`ids`](Self::ids).
    pub fn from_parts(k: usize, scores: Vec<f32>, ids: Vec<i64>) -> Self {
        Self { k, scores, ids }
    }

    /// The rows known for each query.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The scores, query after query.
    pub fn scores(&self) -> &[f32] {
        &self.scores
    }

    /// The ids, query after query.
    pub fn ids(&self) -> &[i64] {
        &self.ids
    }

    /// Evaluates `found`, at most `k` ids in any order, as the top `k` of the query with this `number`.
    /// The scores that a search reports play no part: rows outside the true top k are scored here.
    ///
    /// # Panics
    /// If the truth has no such query, or if `k` is 0 or above its own.
    pub fn quality(
        &self,
        index: &dyn Subject,
        number: usize,
        query: &[f32],
        k: usize,
        found: &[i64],
    ) -> Result<Quality> {
        assert!((1..=self.k).contains(&k), "k = {k} is outside a truth for k = {}", self.k);
        let metric = index.metric();
        let true_ids = &self.ids[number * self.k..][..k];
        let true_costs = self.scores[number * self.k..][..k].iter().map(|&score| cost(metric, score.into()));

        let mut others: FxHashSet<i64> = found.iter().copied().collect();
        let is_found = true_ids.iter().map(|id| others.remove(id));
        let mut costs: Vec<f64> = true_costs
            .clone()
            .zip(is_found)
            .filter_map(|(cost, is_found)| is_found.then_some(cost))
            .collect();

        // The k-th row is scored like the others, so that equal rows get equal scores.
        let kth = stored_costs(index, query, &true_ids[k - 1..])?[0];
        let mut other_costs = stored_costs(index, query, &Vec::from_iter(others))?;
        other_costs.sort_unstable_by(f64::total_cmp);
        let ties = other_costs.partition_point(|&cost| cost <= kth + TIE_TOLERANCE * kth.abs());
        let recall = (costs.len() + ties) as f64 / k as f64;

        let true_kth = cost(metric, self.scores[number * self.k + k - 1].into());
        costs.extend(std::iter::repeat_n(true_kth, ties));
        costs.extend(other_costs[ties..].iter().map(|cost| cost.max(true_kth)));
        Ok(Quality { recall, relative_error: relative_error(metric, &costs, true_costs) })
    }
}

/// A score, signed so that lower is better.
fn cost(metric: Metric, score: f64) -> f64 {
    if metric == Metric::L2 { score } else { -score }
}

fn stored_costs(index: &dyn Subject, query: &[f32], ids: &[i64]) -> Result<Vec<f64>> {
    Ok(index.scores_of(query, ids)?.into_iter().map(|score| cost(index.metric(), score)).collect())
}

fn relative_error(metric: Metric, costs: &[f64], true_costs: impl Iterator<Item = f64>) -> Option<f64> {
    // Between unit vectors the squared distance is 2 − 2 cos; the factor cancels in the ratio.
    let offset = match metric {
        Metric::L2 => 0.0,
        Metric::Cosine => 1.0,
        _ => return None,
    };
    let squared = costs.iter().zip(true_costs).map(|(found, best)| (found + offset, best + offset));
    super::mean(squared.filter(|&(_, best)| best > 0.0).map(|(found, best)| (found / best).sqrt() - 1.0))
}

#[cfg(test)]
mod tests {
    use approx::assert_abs_diff_eq;
    use bbc::BuildOptions;

    use super::*;

    fn quality_of(metric: Metric, rows: &[[f32; 2]], query: [f32; 2], found: &[i64]) -> Quality {
        let rows = Vectors::new(rows.as_flattened(), 2).unwrap();
        let index = Index::build(&rows, &BuildOptions::new().metric(metric)).unwrap();
        let truth = Truth::compute(&index, Vectors::new(&query, 2).unwrap(), rows.len(), None).unwrap();
        truth.quality(&index, 0, &query, found.len(), found).unwrap()
    }

    const LINE: [[f32; 2]; 5] = [[0.0, 0.0], [1.0, 0.0], [2.0, 0.0], [-2.0, 0.0], [5.0, 0.0]];

    #[test]
    fn a_tie_with_the_kth_row_is_a_hit() {
        let quality = quality_of(Metric::L2, &LINE, [0.0, 0.0], &[3, 0, 1]);
        assert_eq!(quality, Quality { recall: 1.0, relative_error: Some(0.0) });
    }

    #[test]
    fn the_error_compares_unsquared_distances_above_zero_by_rank() {
        // Found 0, 2, 5 against the true 0, 1, 2.
        let quality = quality_of(Metric::L2, &LINE, [0.0, 0.0], &[4, 0, 2]);
        assert_eq!(quality, Quality { recall: 2.0 / 3.0, relative_error: Some((1.0 + 1.5) / 2.0) });
    }

    #[test]
    fn a_repeated_id_counts_once() {
        assert_eq!(quality_of(Metric::L2, &LINE, [0.0, 0.0], &[1, 1]).recall, 0.5);
    }

    #[test]
    fn higher_is_better_for_inner_products_and_cosines() {
        let quality = quality_of(Metric::InnerProduct, &LINE, [1.0, 0.0], &[4, 1]);
        assert_eq!(quality, Quality { recall: 0.5, relative_error: None });

        let quality = quality_of(Metric::Cosine, &[[0.0, 3.0], [-4.0, 0.0]], [7.0, 0.0], &[1]);
        assert_eq!(quality.recall, 0.0);
        assert_abs_diff_eq!(quality.relative_error.unwrap(), 2f64.sqrt() - 1.0, epsilon = 1e-6);
    }
}
