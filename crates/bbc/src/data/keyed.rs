//! The rules for ids, which an index of rows and one of documents share.

use std::sync::Arc;

use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Slot, SlotSet, check_room, reserve};

use super::text_ids::TextIds;
use crate::api::{Error, Generation, Result, Scope, SelectedIds, Selection};

/// Slots, and the ids of what they hold.
pub(crate) trait Keyed {
    /// `None` if the ids are plain numbers.
    fn text_ids(&self) -> Option<&TextIds>;
    /// The highest id ever used.
    fn highest_id(&self) -> Option<i64>;
    /// The slots that hold something.
    fn live(&self) -> &SlotSet;
    fn generation(&self) -> Generation;
    fn slot_of(&self, id: i64) -> Result<Option<Slot>>;
    /// The slots that `masks` marks.
    fn slot_set(&self, masks: Vec<u16>) -> SlotSet;

    /// Passes `take` the slot of each id, if it has one.
    fn slots_of_ids(&self, ids: &[i64], take: &mut dyn FnMut(Option<Slot>)) -> Result<()> {
        ids.iter().try_for_each(|&id| self.slot_of(id).map(&mut *take))
    }

    /// The id that stands for this text id.
    fn id_of(&self, text: &str) -> Result<Option<i64>> {
        let Some(text_ids) = self.text_ids() else {
            return self.highest_id().map_or(Ok(None), |_| Err(Error::text_for_numbers(text)));
        };
        let Some(id) = text_ids.latest_id(text)? else { return Ok(None) };
        Ok(self.slot_of(id)?.map(|_| id))
    }

    /// The distinct slots of `set` that have these ids, rising.
    fn slots_among(&self, set: &SlotSet, ids: &[i64]) -> Result<Vec<Slot>> {
        let mut slots = Vec::new();
        reserve(&mut slots, ids.len())?;
        self.slots_of_ids(ids, &mut |slot| slots.extend(slot.filter(|&slot| set.contains(slot))))?;
        slots.sort_unstable();
        slots.dedup();
        Ok(slots)
    }

    /// The slots that the filters of `scope` let through; `None` if it has none.
    fn filtered(&self, scope: &Scope) -> Result<Option<Arc<SlotSet>>> {
        let allowed = scope.allow.as_ref().map(|ids| self.resolve(ids, true)).transpose()?;
        let not_denied = scope.deny.as_ref().map(|ids| self.resolve(ids, false)).transpose()?;
        let (Some(allowed), Some(not_denied)) = (&allowed, &not_denied) else {
            return Ok(allowed.or(not_denied));
        };
        check_room(size_of_val(allowed.masks()))?;
        let both = allowed.masks().iter().zip(not_denied.masks()).map(|(a, b)| a & b).collect();
        Ok(Some(Arc::new(self.slot_set(both))))
    }

    fn for_each_slot(&self, ids: &SelectedIds, take: &mut dyn FnMut(Slot)) -> Result<()> {
        match (ids, self.text_ids()) {
            (SelectedIds::Numbers(ids), _) => {
                self.slots_of_ids(ids, &mut |slot| slot.into_iter().for_each(&mut *take))
            }
            (SelectedIds::Texts(texts), None) => texts.iter().try_for_each(|text| self.id_of(text).map(drop)),
            (SelectedIds::Texts(texts), Some(text_ids)) => texts.chunks(1 << 10).try_for_each(|texts| {
                let ids = texts
                    .iter()
                    .filter_map(|text| text_ids.latest_id(text).transpose())
                    .collect::<Result<_>>()?;
                self.for_each_slot(&SelectedIds::Numbers(ids), take)
            }),
        }
    }

    /// The slots that have these ids, or those that do not.
    fn resolve(&self, selection: &Selection, with_ids: bool) -> Result<Arc<SlotSet>> {
        selection.resolve(self.generation(), with_ids, |ids| {
            let live = self.live().masks();
            check_room(size_of_val(live))?;
            let mut masks = if with_ids { vec![0; live.len()] } else { live.to_vec() };
            self.for_each_slot(ids, &mut |slot| {
                masks[slot.index() / BLOCK_ROWS] ^= 1 << (slot.index() % BLOCK_ROWS)
            })?;
            Ok(self.slot_set(masks))
        })
    }
}
