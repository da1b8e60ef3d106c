//! Exact costs for the doubtful candidates of a log, in one pass over the vectors.
//!
//! A list is taken in windows that fit the L2 cache, and all queries get their rows of a window while it is there.

use std::ops::Range;

use bbc_collector::internal::Kept;
use bbc_simd::internal::Gather;
use bbc_storage::internal::{Access, Column};

use super::log::Log;
use super::plan::Doubts;
use super::query::Query;
use super::read_ahead::ReadAhead;
use super::request::Request;
use crate::api::Result;

/// On `tokens`, half as much is as fast, and twice as much slower by a tenth.
const WINDOW_BYTES: usize = 384 << 10;
/// The rows that are lined up for one run of prefetching. Their numbers stay in the L1 cache.
const CHUNK_ROWS: usize = 2048;

/// Some of a query's candidates, by their places in the log.
#[derive(Clone, Debug)]
struct Piece {
    query: u32,
    places: Range<usize>,
}

#[derive(Debug, Default)]
pub(super) struct Scorer {
    /// What each query has left in the current list.
    left: Vec<Piece>,
    /// The pieces that are next, and all their slots.
    pieces: Vec<Piece>,
    slots: Vec<u32>,
    doubtful: Vec<u32>,
}

impl Scorer {
    /// Replaces the costs that each query [`Doubts`] by exact ones, and the higher ones by NaN.
    pub(super) fn score(&mut self, request: &Request<'_>, queries: &[Query], log: &mut Log) -> Result<()> {
        let (data, Log { entries, rows, .. }) = (request.data, log);
        let window = WINDOW_BYTES.div_ceil(data.rows.widths().of(Column::Vectors));
        let pager = data.rows.pager(Column::Vectors).filter(|_| rows.count() > 0);
        let mut read_ahead = ReadAhead::new(pager, entries.len(), |entry, at| {
            rows.labels[(entries[entry].places().start + at % 4) % rows.count()]
        });
        self.pieces.clear();
        self.slots.clear();

        let mut done = 0;
        for list in entries.chunk_by(|a, b| a.list == b.list) {
            request.progress.check()?;
            read_ahead.keep_up(done, |entry, pager| {
                let Some(doubts) = queries[entries[entry].query as usize].doubts else { return };
                let places = entries[entry].places().filter(|&place| doubts.contain(rows.scores[place]));
                places.map(|place| rows.labels[place] as usize).for_each(|slot| pager.add(slot..slot + 1));
            });
            done += list.len();
            self.left.clear();
            for entry in list {
                let Some(doubts) = queries[entry.query as usize].doubts else { continue };
                let places = self.set_apart(rows, entry.places(), doubts);
                self.left.extend((!places.is_empty()).then_some(Piece { query: entry.query, places }));
            }
            while let Some(first) = self.left.iter().map(|piece| rows.labels[piece.places.start]).min() {
                self.line_up(&rows.labels, first as usize + window);
                if self.slots.len() >= CHUNK_ROWS {
                    self.score_pieces(request, queries, &mut rows.scores);
                }
            }
        }
        self.score_pieces(request, queries, &mut rows.scores);
        Ok(())
    }

    /// Moves the doubtful among `places` behind those that stand, and returns where they are.
    fn set_apart(&mut self, rows: &mut Kept, places: Range<usize>, doubts: Doubts) -> Range<usize> {
        let (slots, costs) = (&mut rows.labels[places.clone()], &mut rows.scores[places.clone()]);
        let (mut standing, mut doubtful) = (0, 0);
        if doubts.low == f32::NEG_INFINITY {
            for at in 0..slots.len() {
                slots[doubtful] = slots[at];
                doubtful += usize::from(costs[at] <= doubts.high);
            }
        } else {
            self.doubtful.resize(self.doubtful.len().max(slots.len()), 0);
            for at in 0..slots.len() {
                let (slot, cost) = (slots[at], costs[at]);
                (slots[standing], costs[standing], self.doubtful[doubtful]) = (slot, cost, slot);
                standing += usize::from(cost < doubts.low);
                doubtful += usize::from(doubts.contain(cost));
            }
            slots[standing..][..doubtful].copy_from_slice(&self.doubtful[..doubtful]);
        }
        costs[standing + doubtful..].fill(f32::NAN);
        places.start + standing..places.start + standing + doubtful
    }

    /// Lines up each query's next rows, up to about the slot `end`.
    fn line_up(&mut self, slots: &[u32], end: usize) {
        let Self { left, pieces, slots: lined_up, .. } = self;
        left.retain_mut(|Piece { query, places }| {
            // The kernel takes four rows at a time, so a few of the next window cost less than a tile that is not full.
            let slots = &slots[places.clone()];
            let tiles = slots.iter().step_by(4).take_while(|&&slot| (slot as usize) < end).count();
            let count = slots.len().min(4 * tiles);
            if count > 0 {
                pieces.push(Piece { query: *query, places: places.start..places.start + count });
                lined_up.extend_from_slice(&slots[..count]);
                places.start += count;
            }
            places.start < places.end
        });
    }

    fn score_pieces(&mut self, request: &Request<'_>, queries: &[Query], costs: &mut [f32]) {
        let (rows, mut done) =
            (Gather::new(request.data.rows.column(Column::Vectors, Access::Scattered), &self.slots), 0);
        for Piece { query, places } in self.pieces.drain(..) {
            let span = done..done + places.len();
            done = span.end;
            queries[query as usize].write_exact_costs(
                request.data,
                &rows.clone().span(span),
                &mut costs[places],
            );
        }
        self.slots.clear();
    }
}
