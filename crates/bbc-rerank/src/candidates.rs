//! How many rows the methods without bounds re-rank by default.

/// The paper's n_cand for each k on its C4 data set.
const PAPER_CANDIDATES: [(f64, f64); 10] = [
    (10.0, 500.0),
    (100.0, 2_500.0),
    (500.0, 8_000.0),
    (1_000.0, 15_000.0),
    (2_500.0, 30_000.0),
    (5_000.0, 50_000.0),
    (10_000.0, 80_000.0),
    (20_000.0, 140_000.0),
    (40_000.0, 240_000.0),
    (100_000.0, 500_000.0),
];

/// The paper's n_cand for `k`, interpolated from its table.
pub fn paper_candidates(k: usize) -> usize {
    let k = k as f64;
    let after =
        PAPER_CANDIDATES.partition_point(|&(table_k, _)| table_k < k).clamp(1, PAPER_CANDIDATES.len() - 1);
    let ((k0, n0), (k1, n1)) = (PAPER_CANDIDATES[after - 1], PAPER_CANDIDATES[after]);
    (n0 + (n1 - n0) * (k - k0) / (k1 - k0)) as usize
}

#[cfg(test)]
mod tests {
    #[test]
    fn candidates_follow_the_papers_lut() {
        assert_eq!(
            [1, 100, 15_000, 100_000, 160_000].map(super::paper_candidates),
            [300, 2_500, 110_000, 500_000, 760_000]
        );
    }
}
