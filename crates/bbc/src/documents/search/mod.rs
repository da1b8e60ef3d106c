//! Searching documents.
//!
//! The centroids give every candidate a `first` score. In that order, the `scorer` estimates MaxSim from the codes, until
//! `depth` finds that few of the best can lie further down. The best estimates then get exact scores.

mod depth;
mod first;
mod query;
mod scorer;

use bbc_simd::internal::Matcher;
use bbc_storage::internal::{Slot, check_room, zeroed};
use first::Ranking;
use query::Query;
use scorer::Scorer;

use super::collection::{Collection, State};
use crate::api::{
    Documents, Error, MAX_MAGNITUDE, Method, NeighborIds, Neighbors, Result, SearchOptions, Stats,
};
use crate::data::Keyed;
use crate::search::{MIN_MEASURED_K, check_recall, common_k};
use crate::threads::share_out;

/// One thread's memory.
#[derive(Default)]
struct Searcher {
    ranking: Ranking,
    scorer: Scorer,
}

/// The places for one query's result.
struct Places<'a> {
    scores: &'a mut [f32],
    ids: &'a mut [i64],
    stats: &'a mut Stats,
}

impl Collection {
    pub(crate) fn check_queries(&self, queries: Documents<'_>, first: usize) -> Result<()> {
        queries.check((self.settings().dim, Matcher::MAX_VECTORS, MAX_MAGNITUDE), "query", first)
    }

    /// Checks a call, and gives it a searcher for each thread.
    fn begin(&self, queries: Documents<'_>, options: &SearchOptions) -> Result<Vec<Searcher>> {
        self.check_queries(queries, 0)?;
        check_recall(options.scope.recall)?;
        if options.method != Method::Auto || options.nprobe.is_some() || options.candidates.is_some() {
            return Err(Error::invalid(
                "a search of documents has no method, nprobe or candidates; ask for a recall",
            ));
        }
        options.exclusions.as_ref().map_or(Ok(()), |all| all.check_count(queries.len()))?;
        check_room(queries.len() * (size_of::<Neighbors>() + size_of::<Stats>()))?;
        options.work.progress.begin("searching", queries.len());
        Ok(Vec::from_iter((0..options.work.thread_count(queries.len())?).map(|_| Searcher::default())))
    }

    /// `slots` without those that the query of this number excludes; `None` if there are none such.
    fn without_excluded(
        &self,
        slots: &[Slot],
        query: usize,
        options: &SearchOptions,
    ) -> Result<Option<Vec<Slot>>> {
        let Some(ids) = options.exclusions.as_ref().map(|all| all.of(query)).filter(|ids| !ids.is_empty())
        else {
            return Ok(None);
        };
        check_room(size_of_val(slots))?;
        let (mut rest, mut kept) = (slots, Vec::with_capacity(slots.len()));
        for excluded in self.slots_among(self.live(), ids)? {
            let before = rest.partition_point(|&slot| slot < excluded);
            kept.extend_from_slice(&rest[..before]);
            rest = &rest[before + usize::from(rest.get(before) == Some(&excluded))..];
        }
        kept.extend_from_slice(rest);
        Ok(Some(kept))
    }

    pub(crate) fn search(&self, queries: Documents<'_>, options: &SearchOptions) -> Result<Neighbors> {
        let (mut searchers, filtered) = (self.begin(queries, options)?, self.filtered(&options.scope)?);
        let eligible = filtered.as_deref().unwrap_or(self.live());
        let mut result = blank(queries.len(), common_k(self, eligible, options)?)?;
        let slots = self.state.slots_in(eligible)?;
        share_out(
            &mut searchers,
            queries.iter().zip(places(&mut result)).enumerate(),
            |searcher, (number, (query, places))| {
                let own = self.without_excluded(&slots, number, options)?;
                searcher.search(&self.state, (query, own.as_deref().unwrap_or(&slots)), options, places)
            },
        )?;
        Ok(result)
    }

    pub(crate) fn rerank(
        &self,
        queries: Documents<'_>,
        candidates: &[&[i64]],
        options: &SearchOptions,
    ) -> Result<Vec<Neighbors>> {
        if candidates.len() != queries.len() {
            let (given, queries) = (candidates.len(), queries.len());
            return Err(Error::invalid(format!(
                "candidates were given for {given} queries, but there are {queries}"
            )));
        }
        let (mut searchers, filtered) = (self.begin(queries, options)?, self.filtered(&options.scope)?);
        let mut results = vec![blank(1, 0)?; queries.len()];
        share_out(
            &mut searchers,
            queries.iter().zip(&mut results).enumerate(),
            |searcher, (number, (query, result))| {
                check_room(size_of_val(candidates[number]))?;
                let slots = candidates[number]
                    .iter()
                    .map(|&id| self.state.slot_of(id).ok_or(Error::UnknownId { id }));
                let mut slots = slots.collect::<Result<Vec<_>>>()?;
                slots.retain(|&slot| filtered.as_ref().is_none_or(|eligible| eligible.contains(slot)));
                slots.sort_unstable();
                slots.dedup();
                let slots = self.without_excluded(&slots, number, options)?.unwrap_or(slots);
                *result = blank(1, options.k.min(slots.len()))?;
                places(result)
                    .try_for_each(|places| searcher.search(&self.state, (query, &slots), options, places))
            },
        )?;
        Ok(results)
    }
}

fn blank(queries: usize, k: usize) -> Result<Neighbors> {
    let stats = vec![Stats { recall: 1.0, ..Stats::default() }; queries];
    Ok(Neighbors { found: NeighborIds { k, ids: zeroed(queries, k)?, stats }, scores: zeroed(queries, k)? })
}

/// Those of each query; none if k is 0.
fn places(result: &mut Neighbors) -> impl Iterator<Item = Places<'_>> {
    let Neighbors { found: NeighborIds { k, ids, stats }, scores } = result;
    let rows = scores.chunks_mut(1.max(*k)).zip(ids.chunks_mut(1.max(*k))).zip(stats);
    rows.map(|((scores, ids), stats)| Places { scores, ids, stats })
}

impl Searcher {
    /// Fills the places with the best of the rising `slots`, which are no fewer.
    fn search(
        &mut self,
        state: &State,
        (query, slots): (&[f32], &[Slot]),
        options: &SearchOptions,
        places: Places<'_>,
    ) -> Result<()> {
        let (Self { ranking, scorer }, Places { scores, ids, stats }) = (self, places);
        let (k, recall, progress) = (ids.len(), options.scope.recall, &options.work.progress);
        let (mut query, watched) = (Query::new(&state.coder, query)?, depth::watched(k).min(slots.len()));
        let mut misses = 0.0;
        scorer.clear();
        if recall < 1.0 && first::pays(state, slots.len(), watched) {
            stats.lists = ranking.rank(state, (&query, slots), watched, progress)?;
            loop {
                let band = ranking
                    .band(slots, scorer.count()..depth::next(scorer.count(), watched).min(slots.len()));
                scorer.estimate(state, (&mut query, band), watched, progress)?;
                if let Some(share) =
                    depth::misses_within(scorer.best(), (scorer.count(), slots.len()), 1.0 - recall)
                {
                    misses = share;
                    break;
                }
            }
        } else {
            while scorer.count() < slots.len() {
                let band = &slots[scorer.count()..(2 * scorer.count()).max(watched).min(slots.len())];
                scorer.estimate(state, (&mut query, band), watched, progress)?;
            }
        }
        stats.reranked = scorer.finish(state, &mut query, recall == 1.0, (scores, ids), progress)?;
        (stats.scanned, stats.refined) = (slots.len(), scorer.count());
        stats.recall =
            if k >= MIN_MEASURED_K || scorer.count() == slots.len() { 1.0 - misses as f32 } else { f32::NAN };
        progress.advance(1)
    }
}
