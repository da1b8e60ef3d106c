//! Duplicates: going through the rows in order, a row is kept unless a kept one is within the bound.
//!
//! A row's position in that order is its *place*. The plain way compares each row with all kept ones. Here a row *visits* only
//! its own list and those whose borders it is close to, and the `pilot` measures how close. A `join` compares a list's rows with
//! all its visitors at once. `settle` takes the places in windows, so that pairs never pile up.

mod join;
mod pilot;
mod rows;
mod settle;

use bbc_storage::internal::{Slot, SlotSet, check_room, reserve};
use join::Joiner;
use rows::Rows;

use crate::api::{DuplicateOptions, Duplicates, Error, Metric, Result, WorkOptions};
use crate::data::{Data, Keyed};
use crate::search::check_recall;

/// The original of a row that has none.
pub(crate) const KEPT: u32 = u32::MAX;
/// Rounding leaves the cosine of a row with itself up to so much under 1.
const COSINE_ROUNDING: f32 = 1e-6;

/// What makes two rows duplicates, and how many of those must be found.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Likeness {
    /// The highest cost between them.
    radius: f32,
    recall: f64,
}

/// Refuses a bound that no two vectors could be within, or all would be.
pub fn check_bound(metric: Metric, bound: f32) -> Result<()> {
    let wanted = match metric {
        Metric::L2 if !(0.0..f32::INFINITY).contains(&bound) => "a squared distance, 0 or more",
        Metric::Cosine if !(-1.0..=1.0).contains(&bound) => "a cosine, from -1 to 1",
        _ if !bound.is_finite() => "a finite inner product",
        _ => return Ok(()),
    };
    Err(Error::invalid(format!("under the metric {metric}, a bound is {wanted}, not {bound}")))
}

impl Likeness {
    pub(crate) fn new(data: &Data, bound: f32, recall: f64) -> Result<Self> {
        let settings = data.space.settings;
        check_recall(recall)?;
        check_bound(settings.metric, bound)?;
        let highest = if settings.metric == Metric::Cosine { 1.0 - COSINE_ROUNDING } else { f32::MAX };
        Ok(Self { radius: settings.flip(bound.min(highest)), recall })
    }

    /// For each of `slots`, the place of the kept row that it repeats, or [`KEPT`]. The first so many are known to be `kept`.
    /// The result ends soon after the place where `enough` are.
    pub(crate) fn originals(
        self,
        data: &Data,
        slots: &[Slot],
        (kept, enough): (usize, usize),
        work: &WorkOptions,
    ) -> Result<Vec<u32>> {
        if slots.is_empty() {
            return Ok(Vec::new());
        }
        let mut joiner = Joiner::new(Rows::new(data, slots)?, self.radius, work)?;
        work.progress.begin("sampling", 0);
        let reach = pilot::measure(&mut joiner, kept, 1.0 - self.recall)?;
        work.progress.begin("comparing", slots.len() - kept);
        let settled = settle::settle(&mut joiner, reach, kept, enough)?;
        Ok(joiner.into_originals(settled))
    }
}

pub(crate) fn duplicates(data: &Data, options: &DuplicateOptions) -> Result<Duplicates> {
    let (likeness, filtered) =
        (Likeness::new(data, options.bound, options.scope.recall)?, data.filtered(&options.scope)?);
    let slots = in_order(data, filtered.as_deref().unwrap_or(&data.live), &options.order)?;
    let originals = likeness.originals(data, &slots, (0, usize::MAX), &options.work)?;

    let dropped = || slots.iter().zip(&originals).filter(|&(_, &original)| original != KEPT);
    let (count, ids, mut vector) = (dropped().count(), data.rows.ids(), Vec::new());
    let mut found = Duplicates::default();
    reserve(&mut found.ids, count)?;
    reserve(&mut found.originals, count)?;
    reserve(&mut found.scores, count)?;
    options.work.progress.begin("scoring", count);
    for (&slot, &original) in dropped() {
        let (original, mut cost) = (slots[original as usize], [0.0]);
        data.read_as_queries(&[slot], &mut vector);
        data.write_costs(&vector, &[original.0], &mut cost);
        found.ids.push(ids.get(slot));
        found.originals.push(ids.get(original));
        found.scores.push(data.space.settings.flip(cost[0]));
        options.work.progress.advance(1)?;
    }
    Ok(found)
}

/// The eligible slots: those of the `first` ids, and then the others by id.
fn in_order(data: &Data, eligible: &SlotSet, first: &[i64]) -> Result<Vec<Slot>> {
    check_room(
        eligible.len() * (size_of::<Slot>() + size_of::<(i64, Slot)>()) + size_of_val(eligible.masks()),
    )?;
    let (mut slots, mut others, ids) =
        (Vec::with_capacity(eligible.len()), eligible.clone(), data.rows.ids());
    data.slots_of_ids(first, &mut |slot| {
        if let Some(slot) = slot.filter(|&slot| others.contains(slot)) {
            others.toggle(slot, data.lists.list_of(slot).index());
            slots.push(slot);
        }
    })?;
    let mut by_id = Vec::with_capacity(others.len());
    by_id.extend(data.slots_by_list(&others).flatten().map(|slot| (ids.get(slot), slot)));
    by_id.sort_unstable();
    slots.extend(by_id.into_iter().map(|(_, slot)| slot));
    Ok(slots)
}
