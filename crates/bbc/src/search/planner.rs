//! Taking a query through its pilot: the reading that a `Pilot` asks for.

use std::ops::Range;
use std::slice;

use bbc_ivf::internal::ListId;
use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::Slot;

use super::plan::{Goal, MIN_MEASURED_K, Pilot, Plan, Round};
use super::query::Query;
use super::reader::{Itinerary, Reader, Visit};
use super::request::{Request, Strategy};
use super::route::Routing;
use crate::api::{Result, Stage};

/// Queries draw one of so many samples. Those stay in memory when the file does not, and their luck still averages out.
const VARIANTS: u64 = 8;
/// With `nprobe`, the margins may lose this share of the best rows of the probed lists: next to nothing.
const FIXED_MISSES: f32 = 0.003;
/// The pilot that then measures the recall goes as far as one for this budget.
const MEASURING_MISSES: f32 = 0.06;

#[derive(Debug, Default)]
pub(super) struct Planner {
    pub(super) routing: Routing,
    pub(super) pilot: Pilot,
    pub(super) reader: Reader,
    pub(super) itinerary: Itinerary,
    /// For each visit of a round, its list's number in the pilot, and the rows that each of its rows stands for.
    weights: Vec<(usize, u32)>,
    /// For each list, where it would begin within a block if the rows were packed. It is filled when it is first needed.
    offsets: Vec<u8>,
    runs: Vec<Range<u32>>,
    checked: (Vec<u32>, Vec<f32>),
}

impl Planner {
    /// Forgets what it knows of the index, which may have changed since the last call.
    pub(super) fn forget(&mut self) {
        self.offsets.clear();
    }

    /// Sets the plan of a query, which had this `number` among those that were last routed.
    pub(super) fn plan(&mut self, request: &Request<'_>, query: &mut Query, number: usize) -> Result<()> {
        let (data, target, failures) = (request.data, request.target, query.plan.failures);
        let goal = |misses, has_fixed_lists| Goal {
            target,
            misses,
            lists: data.lists.len(),
            thinning: data.len() as f32 / request.eligible.len() as f32,
            has_fixed_lists,
            is_exact: !data.space.has_fine_codes,
            failures,
        };
        query.plan = match request.strategy {
            Strategy::Recall { misses } => self.fly(request, (query, number), goal(misses, false), &[])?,
            Strategy::Probe { nprobe } => {
                let (measuring, fixed) = (goal(MEASURING_MISSES, false), goal(FIXED_MISSES, true));
                let mut lists = Vec::new();
                self.routing.nearest(request, (query, number), nprobe, &mut lists);
                let recall = if target.k >= MIN_MEASURED_K {
                    self.fly(request, (query, number), measuring, &[])?;
                    let mut sorted = lists.clone();
                    sorted.sort_unstable();
                    Some(self.pilot.share_in(|list| sorted.binary_search(&ListId(list)).is_ok()).min(1.0))
                } else {
                    None
                };
                Plan { recall, ..self.fly(request, (query, number), fixed, &lists)? }
            }
            _ => unreachable!("other strategies have no pilot"),
        };
        Ok(())
    }

    fn fly(
        &mut self,
        request: &Request<'_>,
        (query, number): (&mut Query, usize),
        goal: Goal,
        fixed: &[ListId],
    ) -> Result<Plan> {
        self.pilot.start(goal, self.routing.forecaster(request, (query, number), fixed));
        query.stats.times.lap(Stage::Route);
        loop {
            (query.stats.refined, query.stats.reranked) = (0, 0);
            while let Some(round) =
                self.pilot.next_round(self.routing.forecaster(request, (query, number), fixed))
            {
                self.lay_out(request, query.seed(), &round);
                let mut refined = 0;
                query.plan.cut = round.cut;
                let Self { pilot, weights, reader, itinerary, .. } = self;
                reader.read(request, (slice::from_ref(query), itinerary), |visit, rows| {
                    refined += rows.slots.len();
                    let (list, weight) = weights[visit];
                    pilot.add(list, weight, rows);
                    Ok(())
                })?;
                query.count_refined(refined);
            }
            let (slots, costs) = &mut self.checked;
            slots.clear();
            slots.extend(self.pilot.rows_to_check());
            costs.clear();
            query.stats.times.lap(Stage::Pilot);
            query.rerank(request.data, Slot::from_numbers(slots), costs);
            if let Some(plan) = self.pilot.finish(costs) {
                query.stats.times.lap(Stage::Pilot);
                return Ok(plan);
            }
        }
    }

    /// Makes an itinerary for one of about so many `parts` of each of these lists, drawn by `seed`.
    ///
    /// Parts are whole blocks of the packed index. So they are quick to read there, and a result does not depend on whether
    /// the index has been packed since its last change.
    fn lay_out(&mut self, request: &Request<'_>, seed: u64, round: &Round) {
        let (lists, parts) = (round.lists.clone(), round.parts);
        let (data, Self { pilot, itinerary, weights, offsets, runs, .. }) = (request.data, self);
        if parts > 1 && offsets.is_empty() {
            let mut end = 0_u32;
            offsets.extend(data.live.counts().iter().map(|&rows| {
                end = end.wrapping_add(rows);
                (end.wrapping_sub(rows) % BLOCK_ROWS as u32) as u8
            }));
        }
        itinerary.clear();
        itinerary.is_sparse = parts > 1;
        weights.clear();
        let variant = (seed % VARIANTS + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        lists.clone().for_each(|number| data.lists.prefetch(pilot.ranking.probe(number).list));
        for (number, probe) in lists.map(|number| (number, pilot.ranking.probe(number))) {
            let (extents, rows) = (&data.lists[probe.list].extents, u64::from(data.rows_in(probe.list)));
            let mut weight = 1;
            if parts == 1 {
                itinerary.runs.extend(extents.iter().filter(|slots| !slots.is_empty()).cloned());
            } else {
                let (offset, block) = (u64::from(offsets[probe.list.index()]), BLOCK_ROWS as u64);
                let blocks = (offset + rows).div_ceil(block) as u32;
                weight = parts.min(blocks.saturating_mul(round.lists_per_visit));
                let hash = variant.wrapping_mul(2 * u64::from(probe.list.0) + 1);
                let part = (((hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32)
                    * u64::from(weight))
                    >> 32;
                let [start, end] = [part, part + 1].map(|part| {
                    (block * (part * u64::from(blocks) / u64::from(weight))).saturating_sub(offset).min(rows)
                        as u32
                });
                if start == end {
                    continue;
                }
                match &extents[..] {
                    [slots] if slots.len() as u64 == rows => {
                        itinerary.runs.push(slots.start + start..slots.start + end)
                    }
                    _ => {
                        data.live.cut_out(extents, start..end, runs);
                        itinerary.runs.append(runs);
                    }
                }
            }
            itinerary.visits.push(Visit { query: 0, probe });
            itinerary.end_list();
            weights.push((number, weight));
        }
    }
}
