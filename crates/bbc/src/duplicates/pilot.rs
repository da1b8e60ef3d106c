//! Measuring on a sample how far rows have to look for their duplicates.
//!
//! The sampled rows cross ever more of their nearest borders, until the outer ones have next to no hits. Each looks for its earliest
//! duplicate, which is the likeliest to be kept. What it took to reach those *hits* gives the reach, as an order statistic.
//! Where duplicates are too rare to be sampled, the pairs within a wider bound stand in for them: those lie no closer together.

use bbc_collector::internal::ordered;
use bbc_ivf::internal::{ListId, Reach};
use bbc_storage::internal::Slot;

use super::join::{Earliest, Joiner, Visit};
use super::rows::Rows;
use crate::api::{Metric, Result};
use crate::data::scatter;

/// One row in so many is sampled; the second if the first gives too few hits.
const STRIDES: [u64; 2] = [128, 16];
const MIN_SAMPLE: u64 = 2048;
/// The hits are enough if the budget allows for so many to be missed.
const ENOUGH_MISSES: f64 = 8.0;
/// The lists that a sampled row visits first, its own included. Each further round visits as many as all before it.
const FIRST_LISTS: usize = 16;
/// The outer half of the lists may hold this share of the budget. As much is set aside for those beyond, and for the panels.
const SMALL_SHARE: f64 = 0.2;
/// A wider bound is chosen from at most so many rows of a list, which keeps an overfull one from taking long.
const MAX_COMPARED_ROWS: usize = 4096;

/// The reach that misses this share of the duplicates among the places from `first` on.
pub(super) fn measure(joiner: &mut Joiner<'_>, first: usize, misses: f64) -> Result<Reach> {
    if misses == 0.0 {
        return Ok(Reach::ALL);
    }
    let (rows, first) = (u64::from(joiner.rows.len()) - first as u64, first as u32);
    let [wide, close] = STRIDES.map(|stride| stride.min(rows / MIN_SAMPLE).max(1));
    let enough = (ENOUGH_MISSES / misses).ceil() as usize;
    let mut hits = sample(joiner, first, wide, misses)?;
    if hits.len() < enough && close < wide {
        hits = sample(joiner, first, close, misses)?;
    }
    // A sample of all rows has cost as much as the join will.
    if hits.len() < enough
        && close > 1
        && let Some(wider) = radius_for(joiner, (first, close), enough)?
    {
        let radius = std::mem::replace(&mut joiner.radius, wider);
        hits = sample(joiner, first, close, misses)?;
        joiner.radius = radius;
    }
    // No pair crosses a gap that is wider than its distance.
    let gap = match joiner.rows.data.space.settings.metric {
        Metric::L2 => joiner.radius.sqrt(),
        Metric::Cosine => (2.0 + 2.0 * joiner.radius).sqrt(),
        _ => f32::INFINITY,
    };
    let reach = reach_of(&mut hits, misses).unwrap_or(Reach::ALL);
    Ok(Reach { gap: reach.gap.min(gap), ..reach })
}

fn is_drawn(place: u32, stride: u64) -> bool {
    scatter(place.into()) <= u64::MAX / stride
}

/// The radius within which so many of the sampled rows have an earlier row of their own list.
fn radius_for(joiner: &Joiner<'_>, (first, stride): (u32, u64), hits: usize) -> Result<Option<f32>> {
    let (rows, data) = (&joiner.rows, joiner.rows.data);
    let [mut nearest, mut vector, mut costs] = [(); 3].map(|()| Vec::new());
    for list in data.lists.ids() {
        let places = rows.of_list(list, &(0..rows.len()));
        let slots = rows.slots_of(places);
        for at in (1..places.len()).filter(|&at| places[at] >= first && is_drawn(places[at], stride)) {
            let earlier = Slot::numbers(&slots[..at.min(MAX_COMPARED_ROWS)]);
            costs.resize(earlier.len(), 0.0);
            data.read_as_queries(&slots[at..=at], &mut vector);
            data.write_costs(&vector, earlier, &mut costs);
            nearest.push(costs.iter().copied().fold(f32::INFINITY, f32::min));
            joiner.progress.check()?;
        }
    }
    Ok((hits < nearest.len())
        .then(|| nearest.select_nth_unstable_by(hits, f32::total_cmp).1.max(joiner.radius)))
}

/// `None` if the hits are too few to tell.
fn reach_of(hits: &mut [Reach], misses: f64) -> Option<Reach> {
    let budget = (1.0 - SMALL_SHARE) * misses * hits.len() as f64;
    // One standard error is kept in reserve.
    let left_out = Some(budget - budget.sqrt()).filter(|_| budget >= 1.0)?;
    let (by_panels, left_out) = ((SMALL_SHARE * left_out) as usize, left_out as usize);
    let by_gap = left_out - by_panels;
    hits.sort_unstable_by(|a, b| b.gap.total_cmp(&a.gap));
    let (gap, within) = (hits[by_gap].gap, &mut hits[by_gap..]);
    within.sort_unstable_by_key(|hit| std::cmp::Reverse(hit.panels));
    Some(Reach { panels: within[by_panels].panels, gap })
}

/// The reach of each hit among one place in `stride`.
fn sample(joiner: &Joiner<'_>, first: u32, stride: u64, misses: f64) -> Result<Vec<Reach>> {
    let (rows, data, window) = (&joiner.rows, joiner.rows.data, first..joiner.rows.len());
    let is_drawn = |&place: &u32| is_drawn(place, stride);
    let (drawn, earliest) =
        (Vec::from_iter(window.clone().filter(is_drawn)), Earliest(&joiner.originals, |_| true));
    // Under inner products, long rows can be duplicates wherever their centroid lies.
    let takes_all =
        data.space.settings.metric == Metric::InnerProduct && data.lists.routing().has_uneven_norms;
    let mut ranks = 0..if takes_all { data.lists.len() } else { FIRST_LISTS };
    loop {
        let route = |list: ListId, places: &[u32], visits: &mut Vec<Visit>| {
            for place in places.iter().copied().filter(is_drawn) {
                visits.extend(
                    nearest(rows, (list, place), ranks.end)
                        .into_iter()
                        .skip(ranks.start)
                        .map(|list| Visit { list, place }),
                );
            }
        };
        joiner.route((&window, ranks.len().div_ceil(stride as usize)), route, |visits| {
            joiner.join(visits, &(0..rows.len()), &earliest)
        })?;
        let (mut hits, mut outer) = (Vec::new(), 0);
        for &place in drawn.iter().filter(|&&place| !joiner.originals.is_kept(place)) {
            let ([list, other], mut reach) =
                ([place, joiner.originals.get(place)].map(|place| rows.list_of(place)), Reach::NONE);
            if other != list {
                outer += usize::from(!nearest(rows, (list, place), ranks.end / 2).contains(&other));
                reach = rows.borders.reach_to((list, &mut rows.vectors_of(&[place])), other);
            }
            hits.push(reach);
            joiner.progress.check()?;
        }
        if ranks.end >= data.lists.len() || outer as f64 <= SMALL_SHARE * misses * hits.len() as f64 {
            drawn.iter().for_each(|&place| joiner.originals.forget(place));
            return Ok(hits);
        }
        ranks = ranks.end..2 * ranks.end;
    }
}

/// A row's own list and then those with the nearest borders, `count` in all.
fn nearest(rows: &Rows<'_>, (list, place): (ListId, u32), count: usize) -> Vec<ListId> {
    let mut gaps = vec![(0, list)];
    rows.borders.cross((list, &mut rows.vectors_of(&[place])), Reach::ALL, |_, other, gap| {
        gaps.push((ordered(gap), other))
    });
    if count < gaps.len() {
        gaps.select_nth_unstable(count);
        gaps.truncate(count);
    }
    gaps.sort_unstable();
    gaps.into_iter().map(|(_, list)| list).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reach_leaves_out_the_widest_gaps_and_the_last_panels_within_the_budget() {
        let hits = |count| Vec::from_iter((0..count).map(|at| Reach { panels: count - at, gap: at as f32 }));
        // Of 50 misses, 10 are set aside and 6.3 kept in reserve.
        assert_eq!(reach_of(&mut hits(1_000), 0.05), Some(Reach { panels: 994, gap: 972.0 }));
        assert_eq!(reach_of(&mut hits(30), 0.05), Some(Reach { panels: 30, gap: 29.0 }));
        assert_eq!(reach_of(&mut hits(20), 0.05), None);
    }
}
