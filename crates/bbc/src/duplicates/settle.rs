//! Deciding which rows are kept, a window of places at a time.
//!
//! A window's rows first meet the rows that were kept before it. That drops most copies of anything common, at the cost of one
//! pair each. The others then meet each other, and their pairs are gone through in order. If those grow too many, the window ends
//! sooner.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use bbc_ivf::internal::Reach;
use bbc_simd::internal::PANEL_WIDTH;
use bbc_storage::internal::reserve;

use super::join::{Earliest, Joiner, Originals, Pairs, Visit};
use crate::api::Result;

/// A window is so many times as long as the one before. Each reads the earlier rows again, which this keeps to a seventh.
const GROWTH: u32 = 7;
/// The first is this share of the places, so that there are three.
const FIRST_SHARE: u32 = (1 + GROWTH) * (1 + GROWTH);
const MIN_WINDOW: u32 = 1024;
/// A window may have so many pairs, or one for every two rows. Up to twice that are held, at 8 bytes each.
const MIN_MAX_PAIRS: usize = 1 << 20;

/// Settles the places after the first so many, which are `kept`, until `enough` are. Returns the places that are settled.
pub(super) fn settle(joiner: &mut Joiner<'_>, reach: Reach, mut kept: usize, enough: usize) -> Result<u32> {
    let (places, mut start) = (joiner.rows.len(), kept as u32);
    let mut len = places.div_ceil(FIRST_SHARE).max(MIN_WINDOW).max(start);
    while start < places && kept < enough {
        // The share of the rows that are kept only falls, so no row of the window is one too many.
        let needed = (enough - kept) as f64 * f64::from(start + 1) / (kept + 1) as f64;
        let end = start.saturating_add(len.min((needed as u32).max(start / GROWTH))).min(places);
        let end = settle_window(joiner, reach, start..end)?;
        kept += (start..end).filter(|&place| joiner.originals.is_kept(place)).count();
        let so_far = if end - start < len { end - start } else { end };
        (start, len) = (end, so_far.saturating_mul(GROWTH));
    }
    Ok(start)
}

/// Returns where the window has ended.
fn settle_window(joiner: &Joiner<'_>, reach: Reach, window: Range<u32>) -> Result<u32> {
    let (rows, originals, before) = (&joiner.rows, &joiner.originals, 0..window.start);
    let earliest_kept = Earliest(originals, |place| originals.is_kept(place));
    let at_home = |list, places: &[u32], visits: &mut Vec<Visit>| {
        visits.extend(
            places.iter().filter(|&&place| originals.is_kept(place)).map(|&place| Visit { list, place }),
        );
    };
    joiner.route((&window, 1), at_home, |visits| joiner.join(visits, &before, &earliest_kept))?;

    let most = MIN_MAX_PAIRS.max(rows.len() as usize / 2);
    let within = WindowPairs { originals, most, end: window.end.into(), pairs: Mutex::default() };
    let everywhere = |list, places: &[u32], visits: &mut Vec<Visit>| {
        let places = Vec::from_iter(places.iter().copied().filter(|&place| within.is_target(place)));
        at_home(list, &places, visits);
        if !places.is_empty() && reach != Reach::NONE {
            rows.borders.cross((list, &mut rows.vectors_of(&places)), reach, |at, list, _| {
                visits.push(Visit { list, place: places[at] })
            });
        }
    };
    let mut reported = 0;
    joiner.route(
        (&window, rows.data.lists.len().min(reach.panels.saturating_add(1).saturating_mul(PANEL_WIDTH))),
        everywhere,
        |visits| {
            let (mut abroad, mut at_home) = (Vec::new(), 0);
            reserve(&mut abroad, visits.len())?;
            for &visit in visits {
                if rows.list_of(visit.place) == visit.list { at_home += 1 } else { abroad.push(visit) }
            }
            joiner.join(&abroad, &before, &earliest_kept)?;
            joiner.join(visits, &window, &within)?;
            within.trim(&mut within.pairs.lock().unwrap_or_else(PoisonError::into_inner));
            let done = if within.end.load(Relaxed) == window.end { at_home } else { 0 };
            reported += done;
            joiner.progress.advance(done)
        },
    )?;

    let (end, mut pairs) =
        (within.end.into_inner(), within.pairs.into_inner().unwrap_or_else(PoisonError::into_inner));
    pairs.sort_unstable();
    for (later, earlier) in pairs {
        if originals.is_kept(earlier) {
            originals.lower(later, earlier);
        }
    }
    joiner.progress.advance(((end - window.start) as usize).saturating_sub(reported))?;
    Ok(end)
}

/// The pairs among a window's rows that have no original yet.
struct WindowPairs<'a> {
    originals: &'a Originals,
    most: usize,
    end: AtomicU32,
    /// The later place, and the earlier.
    pairs: Mutex<Vec<(u32, u32)>>,
}

impl WindowPairs<'_> {
    /// Ends the window at the first place that has one pair too many. Whenever that is done, it comes to the same place.
    fn trim(&self, pairs: &mut Vec<(u32, u32)>) {
        if pairs.len() > self.most {
            self.end.fetch_min(pairs.select_nth_unstable(self.most).1.0, Relaxed);
        }
        let end = self.end.load(Relaxed);
        pairs.retain(|&(later, _)| later < end);
    }
}

impl Pairs for WindowPairs<'_> {
    fn is_target(&self, place: u32) -> bool {
        place < self.end.load(Relaxed) && self.originals.is_kept(place)
    }

    fn horizon(&self, visitor: u32) -> u32 {
        if self.is_target(visitor) { visitor } else { 0 }
    }

    fn take(&self, visitor: u32, earlier: &[u32]) -> Result<()> {
        let pairs = &mut *self.pairs.lock().unwrap_or_else(PoisonError::into_inner);
        if pairs.len() + earlier.len() > 2 * self.most {
            self.trim(pairs);
        }
        reserve(pairs, earlier.len())?;
        pairs.extend(earlier.iter().map(|&earlier| (visitor, earlier)));
        Ok(())
    }
}
