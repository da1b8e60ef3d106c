//! Reading a source from start to end, checked and prepared, in pieces of bounded size.

use bbc_storage::internal::{check_row_count, reserve};
use rayon::prelude::*;

use crate::api::{Error, Result, VectorSource, Vectors};
use crate::data::Settings;
use crate::threads::Workers;

/// The values handled at once: enough to keep many threads busy, and few enough to stay in the last cache.
pub(crate) const PIECE_VALUES: usize = 1 << 21;
/// The values that one thread checks at once.
const CHECKED_VALUES: usize = 1 << 17;

pub(crate) struct Passes<'a> {
    source: &'a dyn VectorSource,
    /// Whether the rows come out of an index. Preparing those again could change their last bits.
    stored: bool,
    pub(crate) settings: Settings,
    pub(crate) workers: &'a Workers,
}

impl<'a> Passes<'a> {
    pub(crate) fn of_input(source: &'a dyn VectorSource, settings: Settings, workers: &'a Workers) -> Self {
        Self { source, stored: false, settings, workers }
    }

    pub(crate) fn of_stored(source: &'a dyn VectorSource, settings: Settings, workers: &'a Workers) -> Self {
        Self { source, stored: true, settings, workers }
    }

    /// Passes all rows, prepared and with ids, to `visit`, and returns their number, which must be `expected`.
    pub(crate) fn run(
        &self,
        stage: &'static str,
        expected: Option<usize>,
        mut visit: impl FnMut(Vectors<'_>) -> Result<()>,
    ) -> Result<usize> {
        let (settings, progress) = (self.settings, &self.workers.progress);
        let limit = if self.stored { f32::MAX } else { settings.value_limit() };
        let changed = || Error::invalid("the vectors changed while they were being read");
        let (mut count, mut has_ids) = (0, None);
        let (mut prepared, mut numbers) = (Vec::new(), Vec::new());
        progress.begin(stage, expected.unwrap_or(0));
        self.source.for_each_chunk(&mut |chunk| {
            for piece in chunk.chunks(PIECE_VALUES / settings.dim) {
                // This is the first look at the values, which waits for memory and perhaps for the disk.
                let parts: Vec<_> = piece.chunks(CHECKED_VALUES.div_ceil(settings.dim)).collect();
                if !self
                    .workers
                    .run(|| parts.par_iter().all(|part| part.check(settings.dim, limit, 0).is_ok()))
                {
                    piece.check(settings.dim, limit, count as u64)?;
                }
                let kinds = (piece.ids().is_some(), piece.text_ids().is_some());
                if *has_ids.get_or_insert(kinds) != kinds {
                    return Err(Error::invalid(format!(
                        "only some rows have ids, or they are not of one kind; that changes at row {count}"
                    )));
                }
                numbers.clear();
                prepared.clear();
                reserve(&mut numbers, piece.len())?;
                reserve(
                    &mut prepared,
                    if settings.changes_rows() && !self.stored { piece.values().len() } else { 0 },
                )?;
                numbers.extend(count as i64..(count + piece.len()) as i64);
                count += piece.len();
                check_row_count(count)?;
                if expected.is_some_and(|expected| count > expected) {
                    return Err(changed());
                }
                let (values, prepared) = (piece.values(), &mut prepared);
                let rows = if self.stored {
                    values
                } else {
                    self.workers.run(move || settings.prepare(values, prepared))
                };
                let rows = Vectors::new(rows, settings.dim)?.with_ids(piece.ids().unwrap_or(&numbers))?;
                visit(piece.text_ids().map_or(Ok(rows), |ids| rows.with_text_ids(ids))?)?;
                progress.advance(piece.len())?;
            }
            Ok(())
        })?;
        if expected.is_some_and(|expected| count != expected) { Err(changed()) } else { Ok(count) }
    }
}
