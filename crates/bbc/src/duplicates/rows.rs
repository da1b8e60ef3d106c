//! The rows that are compared, by place and by list.

use std::ops::Range;

use bbc_collector::internal::counts_to_starts;
use bbc_ivf::internal::{Borders, ListId};
use bbc_simd::internal::Measure;
use bbc_storage::internal::{Access, Column, Slot, check_room, zeroed};

use crate::api::{Metric, Result};
use crate::data::Data;

pub(super) struct Rows<'a> {
    pub(super) data: &'a Data,
    /// That of each place.
    slots: &'a [Slot],
    /// The rising places of each list, and where they end.
    places: Vec<u32>,
    ends: Vec<u32>,
    /// Between the lists that have any.
    pub(super) borders: Borders,
}

impl<'a> Rows<'a> {
    /// There must be some `slots`.
    pub(super) fn new(data: &'a Data, slots: &'a [Slot]) -> Result<Self> {
        let (mut places, mut ends) = (zeroed(slots.len(), 1)?, vec![0; data.lists.len()]);
        let lists = || slots.iter().map(|&slot| data.lists.list_of(slot).index());
        lists().for_each(|list| ends[list] += 1);
        let filled = Vec::from_iter(data.lists.ids().filter(|list| ends[list.index()] > 0));
        check_room(4 * size_of::<f32>() * filled.len() * data.dim())?;
        // Under cosine too, rows are assigned by distance.
        let measure = if data.space.settings.metric == Metric::InnerProduct {
            Measure::NegatedDot
        } else {
            Measure::SquaredDistance
        };
        let borders = Borders::new((data.lists.centroids(), data.dim()), &filled, measure);
        counts_to_starts(&mut ends);
        for (list, place) in lists().zip(0..) {
            places[ends[list] as usize] = place;
            ends[list] += 1;
        }
        Ok(Self { data, slots, places, ends, borders })
    }

    pub(super) fn len(&self) -> u32 {
        self.slots.len() as u32
    }

    pub(super) fn list_of(&self, place: u32) -> ListId {
        self.data.lists.list_of(self.slots[place as usize])
    }

    /// A list's places within `range`, rising.
    pub(super) fn of_list(&self, list: ListId, range: &Range<u32>) -> &[u32] {
        let start = list.index().checked_sub(1).map_or(0, |before| self.ends[before]);
        let places = &self.places[start as usize..self.ends[list.index()] as usize];
        let [start, end] =
            [range.start, range.end].map(|limit| places.partition_point(|&place| place < limit));
        &places[start..end.max(start)]
    }

    pub(super) fn vectors_of(&self, places: &[u32]) -> Vec<f32> {
        let (slots, mut values) = (self.slots_of(places), Vec::new());
        self.data.rows.fetch(Column::Vectors, Slot::numbers(&slots));
        self.data.read_vectors(&slots, Access::Scattered, &mut values);
        values
    }

    pub(super) fn slots_of(&self, places: &[u32]) -> Vec<Slot> {
        places.iter().map(|&place| self.slots[place as usize]).collect()
    }
}
