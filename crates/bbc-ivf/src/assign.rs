//! The nearest centroid of each row: byte products find the contenders, and floats settle close calls.

use bbc_simd::Simd;
use bbc_simd::internal::{ByteRows, PANEL_WIDTH, Panel};
use rayon::prelude::*;

use crate::locality::order_by_locality;
use crate::means::Means;
use crate::row_count;
use crate::shortlist::{Shortlist, distance_panel};

/// The values of the rows that are assigned together. Their bytes stay in the L2 cache.
const TILE_VALUES: usize = 1 << 17;
const MAX_TILE_ROWS: usize = 512;
/// A score is trusted to within this many deviations. They are upper estimates, so misses are rare and close.
const MARGIN: f32 = 1.5;

/// With fewer panels, a shortlist saves too little.
const MIN_PANELS_TO_SHORTLIST: usize = 16;
/// The rows on which the length of the shortlist is measured.
const TRIAL_ROWS: usize = 1000;
/// The share of them whose nearest centroid it must hold. The others go to one that is nearly as near.
const SHORTLIST_RECALL: f64 = 0.98;

/// Assigns rows to their nearest centroids, by Euclidean distance.
#[derive(Clone, Debug)]
pub struct Assigner {
    simd: Simd,
    centroids: Vec<f32>,
    /// Rows and centroids are rounded relative to this, which keeps the most bits.
    centre: Vec<f32>,
    panels: Vec<Panel>,
    /// The number of the centroid in each column of the panels.
    columns: Vec<u32>,
    /// With this, a row meets only so many panels.
    shortlist: Option<(Shortlist, usize)>,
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
    rows: ByteRows,
    /// For each panel, the rows that are to meet it.
    meetings: Vec<Vec<u32>>,
    picked: ByteRows,
    contests: Vec<Contest>,
    scores: Vec<[f32; PANEL_WIDTH]>,
    smallest: Vec<f32>,
}

/// An assigner that is several times as fast with many centroids, and finds the nearest for nearly all rows that are
/// like those of `sample`.
pub fn approximate_assigner(centroids: &[f32], dim: usize, sample: &[f32]) -> Assigner {
    let (simd, panels) = (Simd::default(), row_count(centroids, dim).div_ceil(PANEL_WIDTH));
    if panels < MIN_PANELS_TO_SHORTLIST || sample.is_empty() {
        return Assigner::new(centroids, dim);
    }
    let (mut assigner, ordered) =
        Assigner::in_order(centroids, dim, order_by_locality(&centroids.chunks(dim).collect::<Vec<_>>()));
    let stride = row_count(sample, dim).div_ceil(TRIAL_ROWS);
    let trial: Vec<_> = sample.chunks_exact(dim).step_by(stride).flatten().copied().collect();
    let (shortlist, mut rows) = (Shortlist::new(simd, &ordered, dim), ByteRows::default());
    assigner.round(&trial, &mut rows);
    let mut panel_of = vec![0; assigner.columns.len()];
    assigner
        .columns
        .iter()
        .enumerate()
        .for_each(|(column, &list)| panel_of[list as usize] = column / PANEL_WIDTH);
    let rank = |(scores, list): (&[f32], u32)| {
        scores.iter().filter(|&&score| score < scores[panel_of[list as usize]]).count()
    };
    let mut ranks: Vec<_> = shortlist
        .scores(simd, &rows)
        .chunks(shortlist.width())
        .zip(assigner.assign(&trial))
        .map(rank)
        .collect();
    ranks.sort_unstable();
    let length = ranks[(SHORTLIST_RECALL * ranks.len() as f64) as usize] + 1;
    assigner.shortlist = (3 * length <= 2 * panels).then_some((shortlist, length));
    assigner
}

impl Assigner {
    /// Prepares `centroids` of `dim` values each.
    ///
    /// # Panics
    /// If there are none, or they do not divide into such rows.
    pub fn new(centroids: &[f32], dim: usize) -> Self {
        assert!(row_count(centroids, dim) > 0, "there must be a centroid");
        Self::in_order(centroids, dim, (0..row_count(centroids, dim) as u32).collect()).0
    }

    /// Also returns the centroids in the order of `columns`, less their centre.
    fn in_order(centroids: &[f32], dim: usize, columns: Vec<u32>) -> (Self, Vec<f32>) {
        let (simd, centre, mut ordered) = (Simd::default(), Means::of(centroids, dim), Vec::new());
        for &list in &columns {
            ordered.extend(
                centroids[list as usize * dim..].iter().zip(&centre).map(|(value, centre)| value - centre),
            );
        }
        let panels =
            ordered.chunks(PANEL_WIDTH * dim).map(|group| distance_panel(simd, group, dim)).collect();
        (Self { simd, centroids: centroids.to_vec(), centre, panels, columns, shortlist: None }, ordered)
    }

    /// The number of each row's nearest centroid. Where two are all but equally near, either may be given.
    ///
    /// # Panics
    /// If `rows` does not divide into rows as long as the centroids.
    pub fn assign(&self, rows: &[f32]) -> Vec<u32> {
        let dim = self.centre.len();
        let (mut lists, tile) = (vec![0; row_count(rows, dim)], (TILE_VALUES / dim).clamp(32, MAX_TILE_ROWS));
        if lists.len() <= tile {
            // That needs no pool of threads.
            self.assign_tile(rows, &mut lists, &mut Scratch::default());
            return lists;
        }
        let tiles = rows.par_chunks(tile * dim).zip(lists.par_chunks_mut(tile));
        tiles
            .for_each_init(Scratch::default, |scratch, (rows, lists)| self.assign_tile(rows, lists, scratch));
        lists
    }

    fn round(&self, rows: &[f32], rounded: &mut ByteRows) {
        let mut centred = Vec::new();
        rounded.clear();
        for row in rows.chunks_exact(self.centre.len()) {
            centred.clear();
            centred.extend(row.iter().zip(&self.centre).map(|(value, centre)| value - centre));
            rounded.push(self.simd, &centred);
        }
    }

    fn plan_meetings(&self, Scratch { rows, meetings, .. }: &mut Scratch) {
        meetings.resize_with(self.panels.len(), Vec::new);
        meetings.iter_mut().for_each(Vec::clear);
        let Some((shortlist, length)) = &self.shortlist else {
            return meetings.iter_mut().for_each(|met| met.extend(0..rows.count() as u32));
        };
        shortlist.plan_meetings(self.simd, (rows, *length), meetings);
    }

    fn assign_tile(&self, rows: &[f32], lists: &mut [u32], scratch: &mut Scratch) {
        let (simd, dim) = (self.simd, self.centre.len());
        self.round(rows, &mut scratch.rows);
        self.plan_meetings(scratch);
        scratch.contests.resize_with(lists.len(), Contest::default);
        for contest in &mut scratch.contests {
            contest.ceiling = f32::MAX;
            contest.contenders.clear();
        }

        let Scratch { rows: rounded, meetings, picked, contests, scores, smallest, .. } = scratch;
        scores.resize(lists.len(), [0.0; PANEL_WIDTH]);
        smallest.resize(lists.len(), 0.0);
        for ((panel, columns), met) in
            self.panels.iter().zip(self.columns.chunks(PANEL_WIDTH)).zip(&*meetings)
        {
            let rounded = if met.len() == lists.len() { &*rounded } else { picked.pick(rounded, met) };
            panel.score(simd, rounded, &mut scores[..met.len()], &mut smallest[..met.len()]);
            for (at, &row) in met.iter().enumerate() {
                let (contest, margin) = (&mut contests[row as usize], MARGIN * panel.deviation(rounded, at));
                if smallest[at] - margin <= contest.ceiling {
                    contest.enter(columns, &scores[at], smallest[at], margin);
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
    fn enter(&mut self, columns: &[u32], scores: &[f32; PANEL_WIDTH], smallest: f32, margin: f32) {
        self.ceiling = self.ceiling.min(smallest + margin);
        let limit = (self.ceiling + margin).max(smallest);
        // Flags of a byte each, eight to a word, compile to SIMD and skip the many losers quickly.
        let flags: [u8; PANEL_WIDTH] = std::array::from_fn(|lane| u8::from(scores[lane] <= limit));
        for (start, word) in (0..).step_by(8).zip(flags.as_chunks::<8>().0) {
            let mut word = u64::from_le_bytes(*word);
            while word != 0 {
                let lane = start + word.trailing_zeros() / 8;
                let lowest = (scores[lane as usize] - margin).min(self.ceiling);
                self.contenders.extend(columns.get(lane as usize).map(|&list| (lowest, list)));
                word &= word - 1;
            }
        }
    }
}
