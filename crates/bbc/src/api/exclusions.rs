//! Ids that each query of a batch leaves out.

use std::sync::Arc;

use super::error::{Error, Result};

/// For each query, the ids that its result must not hold. Unknown and repeated ids do no harm. Clones are cheap.
///
/// ```
/// let seen: bbc::Exclusions = [vec![3, 4], vec![], vec![9]].into_iter().collect();
/// let options = bbc::SearchOptions::top(5_000).exclude(&seen);
/// ```
#[derive(Clone, Debug)]
pub struct Exclusions(Arc<Rows>);

#[derive(Debug)]
struct Rows {
    /// Where each query's ids start, and the last end.
    bounds: Vec<usize>,
    ids: Vec<i64>,
}

impl Exclusions {
    pub(crate) fn queries(&self) -> usize {
        self.0.bounds.len() - 1
    }

    pub(crate) fn check_count(&self, queries: usize) -> Result<()> {
        match self.queries() {
            given if given == queries => Ok(()),
            given => Err(Error::invalid(format!(
                "exclusions were given for {given} queries, but there are {queries}"
            ))),
        }
    }

    pub(crate) fn of(&self, query: usize) -> &[i64] {
        &self.0.ids[self.0.bounds[query]..self.0.bounds[query + 1]]
    }
}

impl<Ids: AsRef<[i64]>> FromIterator<Ids> for Exclusions {
    fn from_iter<Queries: IntoIterator<Item = Ids>>(queries: Queries) -> Self {
        let mut rows = Rows { bounds: vec![0], ids: Vec::new() };
        for ids in queries {
            rows.ids.extend_from_slice(ids.as_ref());
            rows.bounds.push(rows.ids.len());
        }
        Self(Arc::new(rows))
    }
}
