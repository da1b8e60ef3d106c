//! The lists that are near a query.

use bbc_simd::Simd;
use bbc_simd::internal::{ByteRows, PANEL_WIDTH, Panel};

use crate::list_id::ListId;
use crate::row_count;

/// Ranks lists for a query, from a copy of their centroids that takes a byte a value.
///
/// The rounding is about 1% of the spread of the dot products, and grows with the vectors' distance from the
/// origin: centre them first if they lie far from it.
#[derive(Clone, Debug)]
pub struct Router {
    simd: Simd,
    dim: usize,
    panels: Vec<Panel>,
    squared_norms: Vec<f32>,
}

/// Memory that routing reuses between queries.
#[derive(Clone, Debug, Default)]
pub struct RouteScratch {
    queries: ByteRows,
    scores: Vec<[f32; PANEL_WIDTH]>,
}

impl Router {
    /// Prepares `centroids` of `dim` values each.
    ///
    /// # Panics
    /// If they do not divide into such rows.
    pub fn new(centroids: &[f32], dim: usize) -> Self {
        let simd = Simd::default();
        let mut squared_norms = Vec::with_capacity(row_count(centroids, dim));
        squared_norms.extend(centroids.chunks_exact(dim).map(|centroid| simd.dot(centroid, centroid)));
        let panels =
            centroids.chunks(PANEL_WIDTH * dim).map(|group| Panel::new(simd, group, dim, |_| 0.0)).collect();
        Self { simd, dim, panels, squared_norms }
    }

    /// The `count` lists whose centroids are nearest to `query` by Euclidean distance, nearest first.
    ///
    /// # Panics
    /// If `query` is not as long as a centroid.
    pub fn nearest(&self, query: &[f32], count: usize) -> Vec<u32> {
        let (mut costs, mut lists) = (Vec::new(), Vec::new());
        approximate_dots(self, [query], &mut RouteScratch::default(), &mut costs);
        costs.iter_mut().zip(&self.squared_norms).for_each(|(cost, norm)| *cost = norm - 2.0 * *cost);
        rank_lists(&costs, count, &mut lists);
        lists
    }
}

/// Replaces `dots` by about the dot product of each query with each centroid, query after query.
pub fn approximate_dots<'a>(
    router: &Router,
    queries: impl IntoIterator<Item = &'a [f32]>,
    scratch: &mut RouteScratch,
    dots: &mut Vec<f32>,
) {
    let (RouteScratch { queries: rounded, scores }, lists) = (scratch, router.squared_norms.len());
    rounded.clear();
    for query in queries {
        assert_eq!(query.len(), router.dim, "the query must be as long as a centroid");
        rounded.push(router.simd, query);
    }
    scores.resize(rounded.count(), [0.0; PANEL_WIDTH]);
    dots.resize(rounded.count() * lists, 0.0);
    for (first, panel) in (0..).step_by(PANEL_WIDTH).zip(&router.panels) {
        panel.score(router.simd, rounded, scores, &mut []);
        for (dots, scores) in dots.chunks_exact_mut(lists).zip(&*scores) {
            dots[first..].iter_mut().zip(scores).for_each(|(dot, score)| *dot = -score);
        }
    }
}

/// All lists, as one query sees them.
#[derive(Clone, Copy, Debug)]
pub struct Routes<'a> {
    /// The cost of each centroid: infinite for a list without eligible rows, and finite for the others.
    pub costs: &'a [f32],
    /// The eligible rows of each list.
    pub rows: &'a [u32],
}

impl Routes<'_> {
    /// Replaces `lists` by the `nprobe` nearest that have eligible rows, and more if those hold fewer than `k`;
    /// nearest first. Returns their rows.
    pub fn nearest(self, nprobe: usize, k: usize, lists: &mut Vec<ListId>) -> usize {
        let (mut count, mut ranked) = (nprobe, Vec::new());
        loop {
            rank_lists(self.costs, count, &mut ranked);
            let mut rows = 0;
            lists.clear();
            for &list in ranked.iter().filter(|&&list| self.rows[list as usize] > 0) {
                if lists.len() < nprobe || rows < k {
                    rows += self.rows[list as usize] as usize;
                    lists.push(ListId(list));
                }
            }
            if rows >= k || count >= self.rows.len() {
                return rows;
            }
            count *= 4;
        }
    }
}

/// Replaces `lists` by the `count` lists of lowest cost, lowest first.
fn rank_lists(costs: &[f32], count: usize, lists: &mut Vec<u32>) {
    let by_cost = |a: &u32, b: &u32| costs[*a as usize].total_cmp(&costs[*b as usize]).then(a.cmp(b));
    lists.clear();
    lists.extend(0..costs.len() as u32);
    if count < lists.len() {
        lists.select_nth_unstable_by(count, by_cost);
        lists.truncate(count);
    }
    lists.sort_unstable_by(by_cost);
}
