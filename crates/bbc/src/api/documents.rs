//! The documents that callers hand in, and the checks on them.

use super::error::{Error, Result};
use super::vectors::Vectors;

/// The most vectors in a document. It bounds the memory that scoring one takes.
pub(crate) const MAX_DOCUMENT_VECTORS: usize = 1 << 16;

/// Borrowed documents, each a run of vectors, with or without ids. Queries have this form too.
#[derive(Clone, Copy, Debug)]
pub struct Documents<'a> {
    vectors: Vectors<'a>,
    lengths: &'a [usize],
    ids: Option<&'a [i64]>,
    text_ids: Option<&'a [&'a str]>,
}

impl<'a> Documents<'a> {
    /// Reads `values` as vectors of `dim` numbers, of which each document has as many as `lengths` says.
    ///
    /// # Errors
    /// If `dim` is not in 1..=65,536, or the lengths do not add up to the vectors.
    pub fn new(values: &'a [f32], dim: usize, lengths: &'a [usize]) -> Result<Self> {
        let (vectors, sum) =
            (Vectors::new(values, dim)?, lengths.iter().map(|&len| len as u128).sum::<u128>());
        if sum != vectors.len() as u128 {
            return Err(Error::invalid(format!(
                "the lengths add up to {sum}, but there are {} vectors",
                vectors.len()
            )));
        }
        Ok(Self { vectors, lengths, ids: None, text_ids: None })
    }

    /// Gives each document an id, in place of its number.
    ///
    /// # Errors
    /// If there is not exactly one id for each.
    pub fn with_ids(self, ids: &'a [i64]) -> Result<Self> {
        self.check_id_count(ids.len()).map(|()| Self { ids: Some(ids), text_ids: None, ..self })
    }

    /// Gives each document a text id. As [with rows](Vectors::with_text_ids), results still hold numbers.
    ///
    /// # Errors
    /// If there is not exactly one id for each.
    pub fn with_text_ids(self, ids: &'a [&'a str]) -> Result<Self> {
        self.check_id_count(ids.len()).map(|()| Self { ids: None, text_ids: Some(ids), ..self })
    }

    fn check_id_count(&self, ids: usize) -> Result<()> {
        match ids == self.len() {
            true => Ok(()),
            false => Err(Error::invalid(format!("{ids} ids were given for {} documents", self.len()))),
        }
    }

    /// The length of each vector.
    pub fn dim(&self) -> usize {
        self.vectors.dim()
    }

    /// The number of documents.
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Whether there are no documents.
    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// All values, vector after vector.
    pub fn values(&self) -> &'a [f32] {
        self.vectors.values()
    }

    /// The number of vectors of each document.
    pub fn lengths(&self) -> &'a [usize] {
        self.lengths
    }

    /// The ids, if any were given.
    pub fn ids(&self) -> Option<&'a [i64]> {
        self.ids
    }

    /// The text ids, if any were given.
    pub fn text_ids(&self) -> Option<&'a [&'a str]> {
        self.text_ids
    }

    /// The values of each document.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'a [f32]> + use<'a> {
        let (mut rest, dim) = (self.values(), self.dim());
        self.lengths.iter().map(move |len| rest.split_off(..len * dim).unwrap_or_default())
    }

    /// Splits them into runs of whole documents, each of which ends once it has so many `vectors`.
    pub(crate) fn pieces(mut self, vectors: usize) -> impl Iterator<Item = Self> {
        let (mut values, dim) = (self.values(), self.dim());
        std::iter::from_fn(move || {
            let (mut count, mut sum) = (0, 0);
            while count < self.len() && sum < vectors {
                (sum, count) = (sum + self.lengths[count], count + 1);
            }
            Some(Self {
                vectors: Vectors::new(values.split_off(..sum * dim)?, dim).ok()?,
                lengths: self.lengths.split_off(..count).filter(|lengths| !lengths.is_empty())?,
                ids: self.ids.as_mut().and_then(|ids| ids.split_off(..count)),
                text_ids: self.text_ids.as_mut().and_then(|ids| ids.split_off(..count)),
            })
        })
    }

    /// Refuses another length of vector than `dim`, a document with none or more than `most`, and values that are NaN or larger
    /// than `limit`. Errors give each document the `noun` and a number that counts from `first`.
    pub(crate) fn check(
        &self,
        (dim, most, limit): (usize, usize, f32),
        noun: &str,
        first: usize,
    ) -> Result<()> {
        for (at, values) in self.iter().enumerate() {
            let cause = match Vectors::new(values, self.dim())?.check(dim, limit, 0) {
                _ if values.is_empty() => "it has no vectors".to_owned(),
                _ if self.lengths[at] > most => {
                    format!("it has {} vectors; {most} are supported", self.lengths[at])
                }
                Err(error) => error.to_string(),
                Ok(()) => continue,
            };
            let number = self.ids.map(|ids| format!(" (id {})", ids[at]));
            let id = number.or(self.text_ids.map(|ids| format!(" (id {:?})", ids[at])));
            return Err(Error::invalid(format!("{noun} {}{}: {cause}", first + at, id.unwrap_or_default())));
        }
        Ok(())
    }
}

/// Documents that have been read from an index.
#[derive(Clone, Debug)]
pub struct StoredDocuments {
    pub(crate) values: Vec<f32>,
    pub(crate) lengths: Vec<usize>,
    pub(crate) dim: usize,
}

impl StoredDocuments {
    /// Their vectors.
    pub fn as_documents(&self) -> Documents<'_> {
        Documents::new(&self.values, self.dim, &self.lengths).expect("the lengths are those of the values")
    }

    /// All values, vector after vector, and the number of vectors of each document.
    pub fn into_parts(self) -> (Vec<f32>, Vec<usize>) {
        (self.values, self.lengths)
    }
}

/// Documents that can be read several times, in chunks, so that a build never holds them all.
///
/// [`Documents`] is the source for those that are in memory.
pub trait DocumentSource {
    /// The length of each vector.
    fn dim(&self) -> usize;

    /// Passes all documents to `visit`, in chunks of any size, and the same in the same order on every call. Either all
    /// chunks have ids of one kind, or none has.
    ///
    /// # Errors
    /// The first error of `visit`, or the source's own as [`Error::Source`].
    fn for_each_chunk(&self, visit: &mut dyn FnMut(Documents<'_>) -> Result<()>) -> Result<()>;

    /// Whether a document may come in several parts, in any order, which all have its id. If not, a repeated id is an error.
    fn has_parts(&self) -> bool {
        false
    }
}

impl DocumentSource for Documents<'_> {
    fn dim(&self) -> usize {
        self.dim()
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Documents<'_>) -> Result<()>) -> Result<()> {
        visit(*self)
    }
}
