//! The nearest centroid of each row: byte products find the contenders, and floats settle close calls.

use bbc_simd::Simd;
use bbc_simd::internal::{ByteRows, PANEL_WIDTH, Panel};
use rayon::prelude::*;

use crate::means::Means;
use crate::row_count;

/// The rows that meet a panel while it is in the L1 cache.
const TILE: usize = 96;
/// A score is trusted to within this many deviations. They are upper estimates, so misses are rare and close.
const MARGIN: f32 = 1.5;

/// Assigns rows to their nearest centroids, by Euclidean distance.
#[derive(Clone, Debug)]
pub struct Assigner {
    simd: Simd,
    centroids: Vec<f32>,
    /// Rows and centroids are rounded relative to this, which keeps the most bits.
    centre: Vec<f32>,
    panels: Vec<Panel>,
}

/// The centroids that may be a row's nearest.
#[derive(Clone, Default)]
struct Contest {
    /// No score above this, less its margin, can win.
    ceiling: f32,
    /// Each contender's lowest possible score, and its number.
    contenders: Vec<(f32, u32)>,
}

#[derive(Default)]
struct Scratch {
    centred: Vec<f32>,
    rows: ByteRows,
    contests: Vec<Contest>,
    scores: Vec<[f32; PANEL_WIDTH]>,
}

impl Assigner {
    /// Prepares `centroids` of `dim` values each.
    ///
    /// # Panics
    /// If there are none, or they do not divide into such rows.
    pub fn new(centroids: &[f32], dim: usize) -> Self {
        assert!(row_count(centroids, dim) > 0, "there must be a centroid");
        let (simd, centre) = (Simd::default(), Means::of(centroids, dim));
        let panel = |group: &[f32]| {
            let centred: Vec<_> =
                group.iter().zip(centre.iter().cycle()).map(|(value, centre)| value - centre).collect();
            // Half the squared distance, less the row's part, which is the same for all centroids.
            Panel::new(simd, &centred, dim, |centroid| simd.dot(centroid, centroid) / 2.0)
        };
        let panels = centroids.chunks(PANEL_WIDTH * dim).map(panel).collect();
        Self { simd, centroids: centroids.to_vec(), centre, panels }
    }

    /// The number of each row's nearest centroid. Where two are all but equally near, either may be given.
    ///
    /// # Panics
    /// If `rows` does not divide into rows as long as the centroids.
    pub fn assign(&self, rows: &[f32]) -> Vec<u32> {
        let dim = self.centre.len();
        let mut lists = vec![0; row_count(rows, dim)];
        let tiles = rows.par_chunks(TILE * dim).zip(lists.par_chunks_mut(TILE));
        tiles
            .for_each_init(Scratch::default, |scratch, (rows, lists)| self.assign_tile(rows, lists, scratch));
        lists
    }

    fn assign_tile(&self, rows: &[f32], lists: &mut [u32], scratch: &mut Scratch) {
        let (simd, dim) = (self.simd, self.centre.len());
        scratch.rows.clear();
        for row in rows.chunks_exact(dim) {
            scratch.centred.clear();
            scratch.centred.extend(row.iter().zip(&self.centre).map(|(value, centre)| value - centre));
            scratch.rows.push(simd, &scratch.centred);
        }
        scratch.scores.resize(lists.len(), [0.0; PANEL_WIDTH]);
        scratch.contests.resize_with(lists.len(), Contest::default);
        for contest in &mut scratch.contests {
            contest.ceiling = f32::MAX;
            contest.contenders.clear();
        }

        let smallest = &mut [0.0; TILE][..lists.len()];
        for (first, panel) in (0..).step_by(PANEL_WIDTH).zip(&self.panels) {
            panel.score(simd, &scratch.rows, &mut scratch.scores, smallest);
            for (row, contest) in scratch.contests.iter_mut().enumerate() {
                let margin = MARGIN * panel.deviation(&scratch.rows, row);
                if smallest[row] - margin <= contest.ceiling {
                    contest.enter(first, &scratch.scores[row], smallest[row], margin);
                }
            }
        }

        for ((row, list), contest) in rows.chunks_exact(dim).zip(lists).zip(&mut scratch.contests) {
            contest.contenders.retain(|&(lowest, _)| lowest <= contest.ceiling);
            *list = match contest.contenders[..] {
                [(_, only)] => only,
                ref several => {
                    let distance =
                        |list: u32| simd.squared_distance(row, &self.centroids[list as usize * dim..][..dim]);
                    let measured = several.iter().map(|&(_, list)| (distance(list), list));
                    measured.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |(_, list)| list)
                }
            };
        }
    }
}

impl Contest {
    fn enter(&mut self, first: u32, scores: &[f32; PANEL_WIDTH], smallest: f32, margin: f32) {
        self.ceiling = self.ceiling.min(smallest + margin);
        let limit = (self.ceiling + margin).max(smallest);
        // Flags of a byte each, eight to a word, compile to SIMD and skip the many losers quickly.
        let flags: [u8; PANEL_WIDTH] = std::array::from_fn(|lane| u8::from(scores[lane] <= limit));
        for (start, word) in (0..).step_by(8).zip(flags.as_chunks::<8>().0) {
            let mut word = u64::from_le_bytes(*word);
            while word != 0 {
                let lane = start + word.trailing_zeros() / 8;
                self.contenders.push(((scores[lane as usize] - margin).min(self.ceiling), first + lane));
                word &= word - 1;
            }
        }
    }
}
