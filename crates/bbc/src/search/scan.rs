//! The estimates of one list's rows, for a few queries at once.

use std::ops::Range;

use bbc_ivf::internal::ListId;
use bbc_quant::internal::ListQuery;
use bbc_simd::internal::{Candidates, Estimator, Lookahead, Lut, Measure, Scan, Seeker, scan};
use bbc_storage::internal::{Access, Column, blocks_of};

use super::plan::Cut;
use super::query::Query;
use super::request::Request;

/// The most queries that scan a list at once. Their sums fill AVX2's registers.
pub(super) const SCANNED_TOGETHER: usize = 4;

/// A query's part in the scan of a list.
pub(super) struct Scanning<'a> {
    pub(super) query: &'a Query,
    /// The cost of the list's centroid.
    pub(super) base: f32,
    pub(super) cut: Cut,
    /// Where the rows that pass the cut are appended.
    pub(super) kept: &'a mut Candidates,
}

#[derive(Debug, Default)]
pub(super) struct Scanner {
    per_list_luts: [Lut; SCANNED_TOGETHER],
    shifted: Vec<f32>,
}

impl Scanner {
    /// Scans the eligible rows in these `runs` of a list's slots, and returns how each query's estimates were made.
    #[inline]
    pub(super) fn scan<const N: usize>(
        &mut self,
        request: &Request<'_>,
        (list, runs): (ListId, &[Range<u32>]),
        ahead: &mut Lookahead<'_>,
        queries: [Scanning<'_>; N],
    ) -> [Estimator; N] {
        let (data, simd) = (request.data, queries[0].query.simd);
        let (measure, codec) = (data.space.settings.measure(), &data.space.codec);
        let (centre, centre_squared) = (data.lists.centre(list), data.lists.centre_squared()[list.index()]);
        let centre_in_bias = !centre.per_list_lut || measure == Measure::NegatedDot;
        let centre_norm = if centre_in_bias { centre_squared.sqrt() } else { 0.0 };
        let radius = data.lists.moments(list).radius;

        let mut per_list_luts = self.per_list_luts.iter_mut();
        let mut seekers = queries.map(
            #[inline(always)]
            |Scanning { query, base, cut, kept }| {
                let terms = ListQuery::new(measure, base, centre_squared, query.squared_norm);
                let lut = match per_list_luts.next().filter(|_| centre.per_list_lut) {
                    Some(lut) => {
                        terms.shift(&query.rotated, centre.values, &mut self.shifted);
                        lut.fill(simd, codec.codebook(), &self.shifted);
                        &*lut
                    }
                    None => &query.lut,
                };
                let estimator = codec.estimator(measure, terms, lut.rounding(), centre_norm, radius);
                Seeker { lut, estimator, limit: cut.limit, margin: cut.margin, kept }
            },
        );
        let codes = data.rows.column(Column::Codes, Access::Sequential);
        for slots in runs.iter().filter(|slots| !slots.is_empty()) {
            let blocks = blocks_of(slots);
            let (bytes, eligible) =
                (codes.span(blocks.start, blocks.len()), &request.eligible.masks()[blocks]);
            scan(simd, &Scan { rows: slots.clone(), blocks: bytes, eligible }, ahead, &mut seekers);
        }
        seekers.map(|seeker| seeker.estimator)
    }
}
