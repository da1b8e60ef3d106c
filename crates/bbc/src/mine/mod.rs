//! Mining: the best distinct rows for many seeds.
//!
//! The `miner` decides how far each seed is searched, and `seeds` searches one index for it, past the `negatives`.

mod examples;
mod forecast;
mod miner;
mod negatives;
mod pairs;
mod places;
mod seeds;

use bbc_storage::internal::{check_room, reserve};
pub use miner::Offer;
use miner::best_rows;
use seeds::SeedSearch;

use crate::api::{MineOptions, Mined, Neighbors, Result, Vectors};
use crate::data::{Data, Keyed};
use crate::duplicates::{KEPT, Likeness};
use crate::search::{ScratchPool, Target};

/// For a distinct result, so many times the rows are mined that seem to be lacking. Mining again costs far more.
const DISTINCT_RESERVE: f64 = 1.5;

pub(crate) fn mine(
    data: &Data,
    scratch: &ScratchPool,
    seeds: Vectors<'_>,
    options: &MineOptions,
) -> Result<Mined> {
    let likeness =
        options.distinct.map(|bound| Likeness::new(data, bound, options.scope.recall)).transpose()?;
    let filtered = data.filtered(&options.scope)?;
    let eligible = filtered.as_deref().unwrap_or(&data.live);
    let searcher = SeedSearch::new((data, eligible), scratch, seeds, options)?;
    let search = |seeds: &[u32], target, recall, offer: Offer<'_>| {
        searcher.search(seeds, target, recall, &|position, mut found| {
            found.scores.iter_mut().for_each(|score| *score = data.space.settings.flip(*score));
            offer(position, found.ids(), found.scores())
        })
    };
    let best = |n: usize| best_rows(&search, (seeds.len(), n.min(eligible.len())), options);
    let mut mined = match likeness {
        Some(likeness) => distinct((data, likeness), best, options)?,
        None => best(options.n)?,
    };
    mined.scores.iter_mut().for_each(|cost| *cost = data.space.settings.flip(*cost));
    Ok(mined)
}

/// The first n of the `best` rows that repeat no earlier one.
fn distinct(
    (data, likeness): (&Data, Likeness),
    best: impl Fn(usize) -> Result<Mined>,
    options: &MineOptions,
) -> Result<Mined> {
    let (n, mut wanted) = (options.n, (DISTINCT_RESERVE * options.n as f64) as usize);
    // The slots that have been kept, and those that have been passed over. Neither are compared again.
    let (mut kept, mut passed) = (Vec::new(), Vec::new());
    loop {
        let (mined, mut slots) = (best(wanted)?, Vec::new());
        reserve(&mut slots, mined.ids.len())?;
        data.slots_of_ids(&mined.ids, &mut |slot| slots.push(slot))?;
        check_room(size_of_val(&mined.ids[..]) * 2)?;
        let is_new = |slot: &_| kept.binary_search(slot).is_err() && passed.binary_search(slot).is_err();
        let order =
            Vec::from_iter(kept.iter().copied().chain(slots.iter().flatten().copied().filter(is_new)));
        let originals = likeness.originals(data, &order, (kept.len(), n), &options.work)?;
        for (&slot, &original) in order.iter().zip(&originals).skip(kept.len()) {
            if original == KEPT { kept.push(slot) } else { passed.push(slot) }
        }
        kept.sort_unstable();
        passed.sort_unstable();

        let is_kept = |&at: &usize| slots[at].is_some_and(|slot| kept.binary_search(&slot).is_ok());
        let chosen = Vec::from_iter((0..slots.len()).filter(is_kept).take(n));
        if chosen.len() == n || (mined.ids.len() < wanted && originals.len() == order.len()) {
            return Ok(Mined {
                ids: chosen.iter().map(|&at| mined.ids[at]).collect(),
                scores: chosen.iter().map(|&at| mined.scores[at]).collect(),
                seeds: chosen.iter().map(|&at| mined.seeds[at]).collect(),
                ..mined
            });
        }
        kept = chosen.iter().filter_map(|&at| slots[at]).collect();
        kept.sort_unstable();
        // Ever fewer rows are kept, so the later half says more about the next ones.
        let later = chosen.iter().filter(|&&at| at >= slots.len() / 2).count().max(chosen.len() / 4).max(1);
        let lacking = (n - chosen.len()) as f64 * (slots.len() / 2) as f64 / later as f64;
        wanted = wanted.saturating_add((wanted / 16).max((DISTINCT_RESERVE * lacking) as usize + 1));
    }
}

/// For each of a shard's `seeds`, the best n rows that count for it.
pub(crate) fn search_seeds(
    data: &Data,
    scratch: &ScratchPool,
    seeds: Vectors<'_>,
    options: &MineOptions,
) -> Result<Vec<Neighbors>> {
    let (filtered, results) = (
        data.filtered(&options.scope)?,
        Vec::from_iter((0..seeds.len()).map(|_| std::sync::OnceLock::new())),
    );
    let eligible = filtered.as_deref().unwrap_or(&data.live);
    let (numbers, target) =
        (Vec::from_iter(0..seeds.len() as u32), Target::top(options.n.min(eligible.len())));
    if target.k > 0 {
        SeedSearch::new((data, eligible), scratch, seeds, options)?.search(
            &numbers,
            target,
            options.scope.recall,
            &|position, found| {
                results[position].get_or_init(|| found);
                Ok(())
            },
        )?;
    }
    Ok(results.into_iter().map(|found| found.into_inner().unwrap_or_else(Neighbors::none)).collect())
}

/// Mines by rank from shards. `search` gets the numbers of some seeds, a k and a recall.
pub fn mine_shards(
    search: impl Fn(&[u32], usize, f64, Offer<'_>) -> Result<()> + Sync,
    seeds: usize,
    options: &MineOptions,
) -> Result<Mined> {
    best_rows(
        &|seeds, target, recall, offer| search(seeds, target.k, recall, offer),
        (seeds, options.n),
        options,
    )
}
