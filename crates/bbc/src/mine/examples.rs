//! Seeds or negatives, arranged to be held against many rows.
//!
//! Byte products name the examples that may be near enough to a row, and only those get exact costs.

use bbc_ivf::Router;
use bbc_ivf::internal::{ListId, Means};
use bbc_simd::Simd;
use bbc_simd::internal::{ByteRows, Measure, PANEL_WIDTH, Panel, vectorize};
use bbc_storage::internal::{Slot, check_room};

use crate::api::{Metric, Result, Vectors};
use crate::data::{Data, normalize};

pub(super) const TILE_ROWS: usize = PANEL_WIDTH;
/// The scores of so many examples stay in the L1 cache.
const GROUP_LEN: usize = 32;
/// A score is trusted to within so many deviations. They are upper estimates, and the errors of single values are bounded.
const MARGIN: f32 = 5.0;

pub(super) struct Examples<'a> {
    data: &'a Data,
    /// As they are compared with the stored vectors.
    values: Vec<f32>,
    /// It is taken off them and off the rows, before those are rounded.
    pub(super) centre: Vec<f32>,
    rounded: ByteRows,
    /// With these, a score differs from the cost, or from half of it, by a constant of the row.
    offsets: Vec<f32>,
    router: Router,
    pub(super) all: Vec<Group>,
}

/// A few examples.
pub(super) struct Group {
    numbers: Vec<u32>,
    rounded: ByteRows,
}

/// Some rows, rounded.
pub(super) struct Tile<'a> {
    slots: &'a [u32],
    panel: Panel,
    /// For each row, a score that its nearest negative is surely under.
    ceilings: [f32; TILE_ROWS],
}

/// An example that may be under a row's ceiling.
#[derive(Clone, Copy)]
pub(super) struct Contender {
    pub(super) row: usize,
    pub(super) example: u32,
    lowest: f32,
}

impl<'a> Examples<'a> {
    /// There must be some. Those that meet one tile need the same `centre`; by default it is their mean.
    pub(super) fn new(data: &'a Data, vectors: Vectors<'_>, centre: Option<&[f32]>) -> Result<Self> {
        check_room(4 * size_of_val(vectors.values()))?;
        let (mut values, simd) = (vectors.values().to_vec(), Simd::default());
        if data.space.settings.metric == Metric::Cosine {
            values.chunks_mut(data.dim()).for_each(normalize);
        }
        data.space.make_comparable(&mut values);
        let dim = values.len() / vectors.len();
        let centre = centre.map_or_else(|| Means::of(&values, dim), <[f32]>::to_vec);
        let (mut centred, mut rounded) = (values.clone(), ByteRows::default());
        take_off(&centre, &mut centred);
        centred.chunks(dim).for_each(|example| rounded.push(simd, example));
        let offset = |centred: &[f32]| match data.space.settings.measure() {
            Measure::SquaredDistance => simd.dot(centred, centred) / 2.0,
            Measure::NegatedDot => -simd.dot(centred, &centre),
        };
        let (offsets, router) = (centred.chunks(dim).map(offset).collect(), Router::new(&centred, dim));
        let mut examples = Self { data, values, centre, rounded, offsets, router, all: Vec::new() };
        examples.all = examples.groups(&Vec::from_iter(0..vectors.len() as u32));
        Ok(examples)
    }

    pub(super) fn len(&self) -> usize {
        self.offsets.len()
    }

    /// The numbers of so many that are nearest to a list's centroid, nearest first.
    pub(super) fn nearest(&self, list: ListId, count: usize) -> Vec<u32> {
        let mut centroid = self.data.lists.centroid(list).to_vec();
        self.data.space.make_comparable(&mut centroid);
        take_off(&self.centre, &mut centroid);
        self.router.nearest(&centroid, count)
    }

    pub(super) fn groups(&self, numbers: &[u32]) -> Vec<Group> {
        let group = |numbers: &[u32]| {
            let mut rounded = ByteRows::default();
            rounded.pick(&self.rounded, numbers);
            Group { numbers: numbers.to_vec(), rounded }
        };
        numbers.chunks(GROUP_LEN).map(group).collect()
    }

    /// For at most [`TILE_ROWS`] slots.
    pub(super) fn tile<'s>(&self, slots: &'s [u32]) -> Tile<'s> {
        let mut values = Vec::new();
        self.data.read_as_queries(Slot::from_numbers(slots), &mut values);
        take_off(&self.centre, &mut values);
        let panel = Panel::new(Simd::default(), &values, self.centre.len(), |_| 0.0);
        Tile { slots, panel, ceilings: [f32::MAX; TILE_ROWS] }
    }

    /// Those of a tile among these `groups`. If they `are_negatives`, they lower its ceilings.
    pub(super) fn contenders(
        &self,
        Tile { panel, ceilings, .. }: &mut Tile<'_>,
        groups: &[Group],
        are_negatives: bool,
    ) -> Vec<Contender> {
        let (simd, mut scores, mut all) = (Simd::default(), [[0.0; TILE_ROWS]; GROUP_LEN], Vec::new());
        for Group { numbers, rounded } in groups {
            let scores = &mut scores[..numbers.len()];
            panel.score(simd, rounded, scores, &mut []);
            vectorize(
                simd,
                #[inline(always)]
                || {
                    for (at, (scores, &example)) in scores.iter_mut().zip(numbers).enumerate() {
                        let (offset, margin) =
                            (self.offsets[example as usize], MARGIN * panel.deviation(rounded, at));
                        for (score, ceiling) in scores.iter_mut().zip(&mut *ceilings) {
                            let (middle, margin) =
                                (*score + offset, margin + (score.abs() + offset.abs()) * f32::EPSILON);
                            let highest = if are_negatives { middle + margin } else { f32::MAX };
                            (*score, *ceiling) =
                                (middle - margin, if highest < *ceiling { highest } else { *ceiling });
                        }
                    }
                    for (scores, &example) in scores.iter().zip(numbers) {
                        let rows = || scores.iter().zip(&*ceilings);
                        if rows().fold(false, |any, (lowest, ceiling)| any | (lowest <= ceiling)) {
                            let near = rows().enumerate().filter(|(_, (lowest, ceiling))| lowest <= ceiling);
                            all.extend(near.map(|(row, (&lowest, _))| Contender { row, example, lowest }));
                        }
                    }
                },
            );
        }
        all.retain(|contender| contender.lowest <= ceilings[contender.row]);
        all
    }

    pub(super) fn cost(&self, tile: &Tile<'_>, Contender { row, example, .. }: Contender) -> f32 {
        let (dim, mut cost) = (self.centre.len(), [0.0]);
        self.data.write_costs(
            &self.values[example as usize * dim..][..dim],
            &tile.slots[row..=row],
            &mut cost,
        );
        cost[0]
    }

    /// For each of at most [`TILE_ROWS`] slots, its lowest cost under any example.
    pub(super) fn lowest_costs(&self, slots: &[u32]) -> Vec<f32> {
        let (mut tile, mut costs) = (self.tile(slots), vec![f32::INFINITY; slots.len()]);
        for each in self.contenders(&mut tile, &self.all, true) {
            costs[each.row] = costs[each.row].min(self.cost(&tile, each));
        }
        costs
    }
}

fn take_off(centre: &[f32], rows: &mut [f32]) {
    for row in rows.chunks_exact_mut(centre.len()) {
        row.iter_mut().zip(centre).for_each(|(value, centre)| *value -= centre);
    }
}
