//! The estimates of one list's rows, for a few queries at once.

use std::ops::Range;

use bbc_ivf::internal::ListId;
use bbc_quant::internal::ListQuery;
use bbc_simd::internal::{Candidates, Estimator, Lut, Measure, Scan, Seeker, few_costs, prefetch, scan};
use bbc_storage::internal::{Access, Column, blocks_of};

use super::plan::Request;
use super::query::Query;

/// The most queries that scan a list at once.
pub(super) const SCANNED_TOGETHER: usize = 4;

/// A list to scan.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe<'a> {
    pub(crate) list: ListId,
    /// Its slots to scan; `None` for all.
    pub(crate) only: Option<&'a [Range<u32>]>,
    /// The next list that will be scanned.
    pub(crate) next: Option<ListId>,
    /// This is pass number `pass` of the `passes` over the list. The later ones share the prefetching of the next.
    pub(crate) pass: usize,
    pub(crate) passes: usize,
}

impl Probe<'_> {
    /// The only pass over a list.
    pub(crate) fn once(list: ListId, next: Option<ListId>) -> Self {
        Self { list, only: None, next, pass: 0, passes: 1 }
    }
}

/// How a query lies to a list that it has scanned.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scanned {
    pub(super) list: ListId,
    /// The planner's name for the list.
    pub(super) tag: u32,
    pub(super) terms: (ListQuery, Estimator),
}

#[derive(Debug, Default)]
pub(crate) struct Scanner {
    per_list_luts: [Lut; SCANNED_TOGETHER],
    shifted: Vec<f32>,
    struck: Vec<usize>,
}

impl Scanner {
    /// For each query, appends the eligible rows of a list to its candidates, if their estimates are at most
    /// a margin of deviations above a limit.
    pub(crate) fn scan<const N: usize>(
        &mut self,
        request: &Request<'_>,
        probe: Probe<'_>,
        queries: [(&Query, (f32, f32), &mut Candidates); N],
    ) -> [(ListQuery, Estimator); N] {
        let (data, list, simd) = (request.data, probe.list, queries[0].0.simd);
        let (measure, codec) = (data.space.settings.measure(), &data.space.codec);
        let (centre, centre_squared) = (data.lists.centre(list), data.lists.centre_squared()[list.index()]);
        let centre_in_bias = !centre.per_list_lut || measure == Measure::NegatedDot;
        let centre_norm = if centre_in_bias { centre_squared.sqrt() } else { 0.0 };
        let costs =
            few_costs(simd, measure, centre.values, queries.each_ref().map(|(query, ..)| &query.rotated[..]));
        if let Some(next) = probe.next.filter(|_| probe.pass + 1 == probe.passes) {
            prefetch(bytemuck::cast_slice(data.lists.centre(next).values));
        }

        let starts = queries.each_ref().map(|&(query, _, ref kept)| (&query.excluded, kept.len()));
        let mut scanned = [Default::default(); N];
        let mut each = scanned.iter_mut().zip(costs).zip(&mut self.per_list_luts);
        let mut seekers = queries.map(|(query, (limit, margin), kept)| {
            let ((scanned, cost), per_list_lut) = each.next().expect("at most SCANNED_TOGETHER queries");
            let terms = ListQuery::new(measure, cost, centre_squared, query.squared_norm);
            let lut = if centre.per_list_lut {
                terms.shift(&query.rotated, centre.values, &mut self.shifted);
                per_list_lut.fill(simd, codec.codebook(), &self.shifted);
                &*per_list_lut
            } else {
                &query.lut
            };
            let estimator =
                codec.estimator(measure, terms, lut.rounding(), centre_norm, data.lists.moments(list).radius);
            *scanned = (terms, estimator);
            Seeker { lut, estimator, limit, margin, kept }
        });

        let codes = data.rows.column(Column::Codes, Access::Sequential);
        let bytes =
            |extent| Some(blocks_of(extent)).map_or(&[][..], |blocks| codes.span(blocks.start, blocks.len()));
        let masks = |extent| &request.eligible.masks()[blocks_of(extent)];
        let extents = probe.only.unwrap_or(&data.lists[list].extents);
        for (at, extent) in extents.iter().enumerate() {
            let next = extents.get(at + 1).or_else(|| data.lists[probe.next?].extents.first());
            next.inspect(|&next| prefetch(bytemuck::cast_slice(masks(next))));
            let mut upcoming = next.map_or(&[][..], bytes);
            if probe.pass > 0 {
                let share = upcoming.len().div_ceil(probe.passes - 1).next_multiple_of(codes.size());
                upcoming = upcoming.chunks(share.max(1)).nth(probe.pass - 1).unwrap_or_default();
            }
            let run = Scan {
                rows: extent.clone(),
                blocks: bytes(extent),
                eligible: masks(extent),
                upcoming,
                is_cached: probe.pass > 0,
            };
            scan(simd, &run, &mut seekers);
        }
        for (seeker, (excluded, start)) in
            seekers.into_iter().zip(starts).filter(|(_, (excluded, _))| !excluded.is_empty())
        {
            excluded.strike(seeker.kept, start, &mut self.struck);
        }
        scanned
    }
}
