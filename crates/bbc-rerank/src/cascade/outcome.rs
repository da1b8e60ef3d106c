//! What a search asks of a cascade, and what it gets.

/// What a search returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Output {
    /// Rows with their exact costs.
    #[default]
    Exact,
    /// Rows with estimates of their costs.
    Approximate,
    /// Rows alone.
    Ids,
}

/// The best `k` rows among those that cost at most `radius`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target {
    /// At most the rows that there are.
    pub k: usize,
    /// It may be infinite.
    pub radius: f32,
}

impl Target {
    /// The best `k` rows, whatever they cost.
    pub fn top(k: usize) -> Self {
        Self { k, radius: f32::INFINITY }
    }
}

/// Rows, with a cost for each or for none.
#[derive(Debug, Default)]
pub struct Scored {
    /// The rows.
    pub rows: Vec<u32>,
    /// Their costs.
    pub costs: Vec<f32>,
}

impl Scored {
    pub(super) fn set_rows(&mut self, rows: &[u32]) {
        self.rows.reserve_exact(rows.len());
        self.rows.extend_from_slice(rows);
    }
}

/// Where a query's candidates have ended up.
#[derive(Debug, Default)]
pub struct Outcome {
    pub(super) parts: [Scored; 3],
}

/// The rows that are to be judged by their exact costs.
pub(super) const TO_RERANK: usize = 0;
/// Those that are in the result by their estimates alone.
pub(super) const ACCEPTED: usize = 1;
/// Those that are to be judged by the costs that they have: exact ones, or estimates that will do as approximate scores.
pub(super) const ESTIMATED: usize = 2;

impl Outcome {
    /// The rows whose exact costs the caller is to fill in.
    #[inline]
    pub fn to_score(&mut self, output: Output) -> &mut [Scored] {
        &mut self.parts[..if output == Output::Ids { ACCEPTED } else { ESTIMATED }]
    }

    /// The result: the rows that have no costs, and then the best of those that have.
    pub fn parts(&self) -> &[Scored] {
        &self.parts
    }

    pub(super) fn clear(&mut self) {
        for scored in &mut self.parts {
            scored.rows.clear();
            scored.costs.clear();
        }
    }

    /// The memory held for rows, without their costs.
    pub fn row_bytes(&self) -> usize {
        self.parts.iter().map(|scored| 4 * scored.rows.capacity()).sum()
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.parts().iter().map(|scored| 4 * (scored.rows.capacity() + scored.costs.capacity())).sum()
    }
}
