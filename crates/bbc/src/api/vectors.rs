//! The vectors that callers hand in, and the checks on them.

use super::error::{Error, MAX_DIM, Result};

/// The squared distance of two such vectors of `MAX_DIM` dimensions still fits an `f32`.
pub(crate) const MAX_MAGNITUDE: f32 = 1e15;

/// Borrowed vectors of one length, row after row, with or without ids.
#[derive(Clone, Copy, Debug)]
pub struct Vectors<'a> {
    values: &'a [f32],
    dim: usize,
    ids: Option<&'a [i64]>,
    text_ids: Option<&'a [&'a str]>,
}

impl<'a> Vectors<'a> {
    /// Reads `values` as rows of `dim` numbers.
    ///
    /// # Errors
    /// If `dim` is not in 1..=65,536, or `values` does not divide into such rows.
    pub fn new(values: &'a [f32], dim: usize) -> Result<Self> {
        check_dim(dim)?;
        if !values.len().is_multiple_of(dim) {
            return Err(Error::invalid(format!("{} values do not make rows of {dim}", values.len())));
        }
        Ok(Self { values, dim, ids: None, text_ids: None })
    }

    /// Gives each row an id, in place of its row number.
    ///
    /// # Errors
    /// If there is not exactly one id for each row.
    pub fn with_ids(self, ids: &'a [i64]) -> Result<Self> {
        check_id_count(ids.len(), self.len() as u64).map(|()| Self { ids: Some(ids), ..self })
    }

    /// Gives each row a text id. An index has one kind of id, that of its first rows.
    ///
    /// The rows still get numbers, which results hold and [`Index::text_id`](crate::Index::text_id) turns back into
    /// text. A build takes those from [`with_ids`](Self::with_ids) if they are given too, and they must then rise.
    ///
    /// # Errors
    /// If there is not exactly one id for each row.
    pub fn with_text_ids(self, ids: &'a [&'a str]) -> Result<Self> {
        check_id_count(ids.len(), self.len() as u64).map(|()| Self { text_ids: Some(ids), ..self })
    }

    /// The length of each vector.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of vectors.
    pub fn len(&self) -> usize {
        self.values.len() / self.dim
    }

    /// Whether there are no vectors.
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// All values, row after row.
    pub fn values(&self) -> &'a [f32] {
        self.values
    }

    /// The ids, if any were given.
    pub fn ids(&self) -> Option<&'a [i64]> {
        self.ids
    }

    /// The text ids, if any were given.
    pub fn text_ids(&self) -> Option<&'a [&'a str]> {
        self.text_ids
    }

    /// Splits the rows into runs of at most `rows`.
    pub(crate) fn chunks(self, rows: usize) -> impl Iterator<Item = Self> {
        self.values.chunks(rows * self.dim).enumerate().map(move |(number, values)| Self {
            values,
            dim: self.dim,
            ids: self.ids.map(|ids| &ids[number * rows..][..values.len() / self.dim]),
            text_ids: self.text_ids.map(|ids| &ids[number * rows..][..values.len() / self.dim]),
        })
    }

    /// Refuses another length than `dim`, and values that are NaN or larger than `limit`.
    /// Errors count rows from `first_row`.
    pub(crate) fn check(&self, dim: usize, limit: f32, first_row: u64) -> Result<()> {
        if self.dim != dim {
            return Err(Error::DimensionMismatch { found: self.dim, expected: dim });
        }
        let in_range = |value: &f32| value.abs() <= limit;
        // A fold, unlike a search, compiles to SIMD.
        if self.values.iter().fold(true, |all, value| all & in_range(value)) {
            return Ok(());
        }
        let at = self.values.iter().take_while(|value| in_range(value)).count();
        Err(Error::BadValue { row: first_row + (at / dim) as u64, value: self.values[at], limit })
    }
}

pub(super) fn check_id_count(ids: usize, rows: u64) -> Result<()> {
    match ids as u64 == rows {
        true => Ok(()),
        false => Err(Error::invalid(format!("{ids} ids were given for {rows} vectors"))),
    }
}

pub(crate) fn check_dim(dim: usize) -> Result<()> {
    if (1..=MAX_DIM).contains(&dim) { Ok(()) } else { Err(Error::UnsupportedDimension { found: dim }) }
}

/// Vectors that can be read several times, in chunks, so that a build never holds them all.
///
/// [`Vectors`] is the source for rows that are in memory.
pub trait VectorSource {
    /// The length of each vector.
    fn dim(&self) -> usize;

    /// Passes all rows to `visit`, in chunks of any size, and the same rows in the same order on
    /// every call. Either all chunks have ids of one kind, or none has.
    ///
    /// # Errors
    /// The first error of `visit`, or the source's own as [`Error::Source`].
    fn for_each_chunk(&self, visit: &mut dyn FnMut(Vectors<'_>) -> Result<()>) -> Result<()>;
}

impl VectorSource for Vectors<'_> {
    fn dim(&self) -> usize {
        self.dim
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Vectors<'_>) -> Result<()>) -> Result<()> {
        visit(*self)
    }
}
