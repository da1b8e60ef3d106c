//! Which lists to scan, round after round, and how many neighbours the others still hold.
//!
//! A list's costs have a mean and a standard deviation, which the caller supplies, and lists are probed in the order
//! of z = (mean − threshold) / deviation. A *hit* is a row within the threshold. The hits that the probed lists have
//! yielded show how the rate of hits falls with z, and a sample of the other lists checks that. `docs/algorithm.md`
//! has the formulas.

mod candidates;
mod rates;
mod sample;

use bbc_collector::internal::Selector;
use bbc_simd::Simd;
use bbc_simd::internal::{CELLS, vectorize};
use candidates::CandidateLists;
pub use candidates::Forecasts;
use rates::{CURVE, Yield, cell_of};
use sample::Sample;

use crate::list_id::ListId;
use crate::route::Routes;

/// A fit to few lists is poor, so a round grows by at most so much for each probed list, and at least by this much.
const GROWTH_PER_LIST: f64 = 0.2;
const MIN_GROWTH: f64 = 0.6;
/// A round scans at least one row for so many before it, so that a query ends in few rounds.
const MAX_ROWS_PER_NEW_ROW: usize = 24;
/// Fewer lists could not show how the rate of hits falls.
const MIN_FIRST_LISTS: usize = 3;
/// There are at least so many candidate lists for each list of the first round.
const MIN_CANDIDATES_PER_FIRST_LIST: usize = 8;

/// The candidate lists are doubled while their farther half holds more than this share of the misses.
const MAX_FAR_SHARE: f64 = 0.25;
/// The lists beyond them are taken to hold at most this share of what that half does.
const BEYOND_SHARE: f64 = 0.5;
/// A waiting list is overdue if it ranks within this share of the probed rows.
const OVERDUE_SHARE: f64 = 0.4;

/// A guess at the next threshold leaves room for the forecast to be so many times too high. With 1.2, one guess in
/// twelve failed on `floats`, and with this, one in forty.
const GUESS_SAFETY: f64 = 1.35;
const GUESS_STEPS: usize = 6;

/// What a query looks for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quest {
    /// Fixed probing goes on until it has so many rows.
    pub min_rows: usize,
    /// Otherwise the first round takes lists with so many rows, and at least one, if there are as many.
    pub first_rows: usize,
    /// About how many lists are worth a forecast from the start.
    pub candidate_lists: usize,
    /// A sampled part of a list has at least about so many eligible rows.
    pub min_part_rows: f32,
    /// A round takes at most about so many times the rows of all rounds before it.
    pub growth: f64,
    /// From 0 to 1: how far to lean towards more hits in the unprobed lists, where few hits leave that open.
    pub caution: f64,
    /// For the sample.
    pub seed: u64,
}

/// A list to scan, or one of some equal parts of it.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    /// The list.
    pub list: ListId,
    /// The number under which its hits are to be reported.
    pub tag: u32,
    /// Which part, from 0.
    pub part: u32,
    /// 1 for the whole list.
    pub parts: u32,
}

/// The hits found so far, each count with the tag of its pick. Picks without hits may be left out.
#[derive(Clone, Debug, Default)]
pub struct Hits {
    /// Those of all rounds.
    pub probed: Vec<(u32, u32)>,
    /// Those of the sample.
    pub sampled: Vec<(u32, u32)>,
}

/// The size of a sample.
#[derive(Clone, Copy, Debug)]
pub struct SampleSize {
    /// The hits that will be left in unprobed lists in the end.
    pub left: f64,
    /// The sample is to hold so many of them.
    pub hits: f64,
    /// But it has no more rows than this.
    pub rows: f64,
}

/// Memory that planners use in turn. It holds the last assessment.
#[derive(Debug)]
pub struct PlannerScratch {
    simd: Simd,
    selector: Selector,
    /// The cell of each candidate list.
    cells: Vec<u8>,
    /// For each cell, the share of rows that are hits, and the rows that are not probed.
    rates: [f32; CELLS],
    waiting: [u32; CELLS],
    nearest: Vec<ListId>,
}

impl Default for PlannerScratch {
    fn default() -> Self {
        let (simd, selector, cells, nearest) = Default::default();
        Self { simd, selector, cells, rates: [0.0; CELLS], waiting: [0; CELLS], nearest }
    }
}

/// Names the lists of one query's rounds. It reads no row and knows no code.
#[derive(Debug, Default)]
pub struct ProbePlanner {
    quest: Quest,
    is_fixed: bool,
    candidates: CandidateLists,
    /// The lists of all rounds, tagged with their places, and then those that `start_fixed` has lined up.
    named: Vec<Pick>,
    /// The eligible rows of each.
    named_rows: Vec<u32>,
    round: std::ops::Range<usize>,
    probed_rows: usize,
    sample: Sample,
    /// The hits that are taken to lie beyond the candidate lists.
    beyond: f64,
}

impl ProbePlanner {
    /// Begins a query. Before there is a threshold, the first round takes a few of the very nearest lists. There must
    /// be an eligible row.
    pub fn start(
        &mut self,
        routes: Routes<'_>,
        quest: Quest,
        scratch: &mut PlannerScratch,
        mut read: impl FnMut(Forecasts<'_>),
    ) {
        let used_lists = self.reset(routes, quest);
        let all_rows: usize = routes.rows.iter().map(|&rows| rows as usize).sum();
        let first_rows = quest.first_rows.clamp(1, all_rows);
        let (mut count, mut rows) = (first_rows * used_lists / all_rows + MIN_FIRST_LISTS, 0);
        while self.candidates.left > 0 && rows < first_rows {
            self.candidates.add(count, routes.rows, (scratch.simd, &mut scratch.selector));
            rows = self.candidates.waiting.iter().map(|&rows| rows as usize).sum();
            count = self.candidates.lists.len().div_ceil(2);
        }
        let costs = &self.candidates.means;
        let mut places: Vec<_> = (0..costs.len()).collect();
        places.sort_by(|&a, &b| costs[a].total_cmp(&costs[b]));
        for place in places {
            if self.probed_rows < first_rows || self.named.len() < MIN_FIRST_LISTS {
                self.name(place);
            }
        }
        self.round = 0..self.named.len();
        self.add_first_candidates(routes.rows, scratch, &mut read);
    }

    /// Begins a query that probes its [`Routes::nearest`] lists, for `quest.min_rows`. It can be assessed only if
    /// there is a `read`.
    pub fn start_fixed(
        &mut self,
        (routes, nprobe): (Routes<'_>, usize),
        quest: Quest,
        scratch: &mut PlannerScratch,
        read: Option<impl FnMut(Forecasts<'_>)>,
    ) {
        self.reset(routes, quest);
        self.is_fixed = true;
        routes.nearest(nprobe, quest.min_rows, &mut scratch.nearest);
        self.candidates.add(scratch.nearest.len(), routes.rows, (scratch.simd, &mut scratch.selector));
        for list in &scratch.nearest {
            self.name(self.candidates.lists.partition_point(|&other| other < list.0));
        }
        if let Some(mut read) = read {
            self.add_first_candidates(routes.rows, scratch, &mut read);
        }
        self.probed_rows = 0;
        self.advance_fixed();
    }

    /// Returns the number of lists with rows.
    fn reset(&mut self, routes: Routes<'_>, quest: Quest) -> usize {
        let used_lists = routes.rows.iter().filter(|&&rows| rows > 0).count();
        (self.quest, self.is_fixed, self.round, self.probed_rows) = (quest, false, 0..0, 0);
        self.candidates.start(routes.costs, used_lists);
        self.named.clear();
        self.named_rows.clear();
        self.sample.clear();
        used_lists
    }

    fn add_first_candidates(
        &mut self,
        rows: &[u32],
        scratch: &mut PlannerScratch,
        read: &mut impl FnMut(Forecasts<'_>),
    ) {
        let half = self.quest.candidate_lists.max(MIN_CANDIDATES_PER_FIRST_LIST * self.named.len()) / 2;
        for count in [half.saturating_sub(self.candidates.lists.len()).max(1), half] {
            self.candidates.add(count, rows, (scratch.simd, &mut scratch.selector));
        }
        self.candidates.forecast((scratch.simd, self.quest.caution), read);
    }

    fn name(&mut self, place: usize) {
        let rows = std::mem::take(&mut self.candidates.waiting[place]);
        self.named.push(Pick {
            list: ListId(self.candidates.lists[place]),
            tag: place as u32,
            part: 0,
            parts: 1,
        });
        self.named_rows.push(rows);
        self.probed_rows += rows as usize;
    }

    /// The lists to scan now.
    #[inline]
    pub fn round(&self) -> &[Pick] {
        &self.named[self.round.clone()]
    }

    /// The parts of other lists that were last drawn as a sample.
    #[inline]
    pub fn sample(&self) -> &[Pick] {
        &self.sample.picks
    }

    /// The lists of all rounds up to this one, and their eligible rows.
    pub fn probed(&self) -> (usize, usize) {
        (self.round.end, self.probed_rows)
    }

    /// Leaves the round empty.
    pub fn pause(&mut self) {
        self.round.start = self.round.end;
    }

    /// Makes a round of all lists so far, and drops the sample.
    pub fn begin_again(&mut self) {
        self.round.start = 0;
        self.sample.clear();
    }

    /// About the most rows that the next round may take.
    fn max_round_rows(&self) -> usize {
        let growth = self.quest.growth.min((self.round.end as f64 * GROWTH_PER_LIST).max(MIN_GROWTH));
        ((growth * self.probed_rows as f64) as usize).max(1)
    }

    /// Plans the next round of a query that was begun by [`start_fixed`](Self::start_fixed).
    pub fn advance_fixed(&mut self) {
        let end = self.probed_rows + self.max_round_rows();
        self.pause();
        while self.probed_rows < end
            && let Some(&rows) = self.named_rows.get(self.round.end)
        {
            self.probed_rows += rows as usize;
            self.round.end += 1;
        }
    }

    /// Estimates the hits in the lists that are not probed, from the `hits` within `threshold` so far. It first adds
    /// candidate lists until those beyond are unlikely to hold much of `tolerated` hits.
    pub fn assess(
        &mut self,
        (threshold, hits): (f32, &Hits),
        (rows, tolerated): (&[u32], f64),
        scratch: &mut PlannerScratch,
        mut read: impl FnMut(Forecasts<'_>),
    ) -> f64 {
        scratch.cells.clear();
        scratch.waiting.fill(0);
        let far_start = self.candidates.far_start;
        self.tally(0..far_start, threshold, scratch);
        let mut far_rows = self.tally(far_start..self.candidates.lists.len(), threshold, scratch);

        let mut yields = [Yield::default(); CELLS];
        for (pick, &rows) in self.named.iter().zip(&self.named_rows) {
            let cell = usize::from(scratch.cells[pick.tag as usize]);
            (yields[cell].lists, yields[cell].rows) = (yields[cell].lists + 1, yields[cell].rows + rows);
            far_rows[cell] += if pick.tag as usize >= far_start { rows } else { 0 };
        }
        for &(place, hits) in &hits.probed {
            yields[usize::from(scratch.cells[place as usize])].hits += hits;
        }
        rates::fit(&yields, self.quest.caution, &mut scratch.rates);
        let gain = self.sample.gain(&hits.sampled, |place| {
            let is_waiting = self.candidates.waiting[place as usize] > 0;
            is_waiting.then(|| scratch.rates[usize::from(scratch.cells[place as usize])])
        });
        scratch.rates.iter_mut().for_each(|rate| *rate = (*rate * gain as f32).min(1.0));
        if !self.is_fixed {
            // If the threshold has moved far, lists may be waiting that now rank before most of the probed ones.
            let mut rows = 0;
            for ((rate, cell), &plain) in scratch.rates.iter_mut().zip(&yields).zip(&*CURVE) {
                rows += cell.rows as usize;
                if rows as f64 > OVERDUE_SHARE * self.probed_rows as f64 {
                    break;
                }
                *rate = rate.max(plain as f32);
            }
        }

        loop {
            let (missed, far) = (scratch.hits_in(&scratch.waiting), scratch.hits_in(&far_rows));
            let (count, left) = (self.candidates.lists.len(), self.candidates.left);
            self.beyond = far * (left as f64 / count as f64).min(BEYOND_SHARE);
            if left == 0 || far <= MAX_FAR_SHARE * tolerated.max(missed) {
                return missed + self.beyond;
            }
            self.candidates.add(count, rows, (scratch.simd, &mut scratch.selector));
            self.candidates.forecast((scratch.simd, self.quest.caution), &mut read);
            far_rows = self.tally(count..self.candidates.lists.len(), threshold, scratch);
        }
    }

    /// Adds the next candidates to the scratch's cells and waiting rows, and returns their own waiting rows.
    fn tally(
        &self,
        places: std::ops::Range<usize>,
        threshold: f32,
        scratch: &mut PlannerScratch,
    ) -> [u32; CELLS] {
        let CandidateLists { means, inv_std, waiting, .. } = &self.candidates;
        scratch.cells.resize(places.end, 0);
        let cells = &mut scratch.cells[places.clone()];
        vectorize(
            scratch.simd,
            #[inline(always)]
            || {
                let forecasts = means[places.clone()].iter().zip(&inv_std[places.clone()]);
                for (cell, (&mean, &inv_std)) in cells.iter_mut().zip(forecasts) {
                    *cell = cell_of(mean, inv_std, threshold);
                }
            },
        );
        // Neighbours often share a cell, and would wait for each other's sums.
        let mut sums = [[0; CELLS]; 4];
        for (at, (&cell, waiting)) in cells.iter().zip(&waiting[places]).enumerate() {
            sums[at % 4][usize::from(cell)] += waiting;
        }
        let rows = std::array::from_fn(|cell| sums.iter().map(|sums| sums[cell]).sum());
        scratch.waiting.iter_mut().zip(rows).for_each(|(all, rows)| *all += rows);
        rows
    }

    /// Plans the next round from the last assessment, so as to leave `goal` hits in the other lists. Returns those
    /// that it will leave, which are more if the round would have been too large.
    pub fn advance(&mut self, goal: f64, scratch: &mut PlannerScratch) -> f64 {
        let (min_rows, max_rows) = (self.probed_rows.div_ceil(MAX_ROWS_PER_NEW_ROW), self.max_round_rows());
        let (mut missed, mut taken) = (scratch.hits_in(&scratch.waiting) + self.beyond, 0);
        // All lists before the cell `last` are taken, and of that cell about `rest` rows.
        let (mut last, mut rest) = (CELLS, 0);
        for (cell, (&rows, &rate)) in scratch.waiting.iter().zip(&scratch.rates).enumerate() {
            let needed = ((missed - goal) / f64::from(rate)).ceil() as usize;
            let wanted = needed.clamp(min_rows.saturating_sub(taken), max_rows - taken);
            if wanted < rows as usize {
                (last, rest) = (cell, wanted);
                break;
            }
            (missed, taken) = (missed - f64::from(rows) * f64::from(rate), taken + rows as usize);
        }
        for place in 0..scratch.cells.len() {
            let cell = usize::from(scratch.cells[place]);
            if cell <= last && (cell < last || rest > 0) && self.candidates.waiting[place] > 0 {
                if cell == last {
                    let rows = self.candidates.waiting[place];
                    rest = rest.saturating_sub(rows as usize);
                    missed -= f64::from(rows) * f64::from(scratch.rates[cell]);
                }
                scratch.waiting[cell] -= self.candidates.waiting[place];
                self.name(place);
            }
        }
        self.round = self.round.end..self.named.len();
        missed.max(0.0)
    }

    /// Replaces the sample by one of the lists that are not named, going by the last assessment. Returns false, and does
    /// nothing, if it would tell too little.
    pub fn draw_sample(&mut self, size: SampleSize, scratch: &PlannerScratch) -> bool {
        let Some(shares) = sample::shares(&scratch.rates, &scratch.waiting, size) else { return false };
        self.sample.clear();
        let CandidateLists { lists, waiting, .. } = &self.candidates;
        let lists = lists
            .iter()
            .zip(&scratch.cells)
            .zip(waiting)
            .map(|((&list, &cell), &rows)| (ListId(list), cell, rows));
        let seed = self.quest.seed.wrapping_add(self.named.len() as u64);
        self.sample.draw(lists, &shares, (self.quest.min_part_rows, seed));
        true
    }

    /// A cost that the `k`-th estimate will very likely be under once this round is scanned; if there is one under `threshold`,
    /// from which the round was planned. Early thresholds are far too high, so this spares many candidates.
    pub fn guess_next_threshold(&self, threshold: f32, k: usize) -> Option<f32> {
        let (CandidateLists { means, inv_std, .. }, curve) = (&self.candidates, &*CURVE);
        let is_enough = |cost: f32| {
            let hits = |(pick, &rows): (&Pick, &u32)| {
                let cell = cell_of(means[pick.tag as usize], inv_std[pick.tag as usize], cost);
                f64::from(rows) * curve[usize::from(cell)]
            };
            self.named.iter().zip(&self.named_rows).map(hits).sum::<f64>() >= GUESS_SAFETY * k as f64
        };
        if !is_enough(threshold) {
            return None;
        }
        let lowest = self.named.iter().fold(threshold, |low, pick| low.min(means[pick.tag as usize]));
        let (mut low, mut high) = (lowest, threshold);
        for _ in 0..GUESS_STEPS {
            let middle = low.midpoint(high);
            *if is_enough(middle) { &mut high } else { &mut low } = middle;
        }
        Some(high)
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        self.candidates.capacity_bytes()
            + (size_of::<Pick>() + 4) * self.named.capacity()
            + self.sample.capacity_bytes()
    }
}

impl PlannerScratch {
    fn hits_in(&self, rows: &[u32; CELLS]) -> f64 {
        rows.iter().zip(&self.rates).map(|(&rows, &rate)| f64::from(rows as f32 * rate)).sum()
    }
}
