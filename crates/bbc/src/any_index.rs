//! An index of either kind, for front ends that do the same to both.

use std::path::Path;

use crate::api::{Error, Metric, OpenOptions, Result, SearchOptions, Store, WorkOptions};
use crate::data::Keyed;
use crate::document_index::DocumentIndex;
use crate::documents::Collection;
use crate::file::{self, Opened};
use crate::index::Index;
use crate::search::result_width;

#[derive(Debug)]
#[allow(missing_docs, reason = "each call is that of the index")]
pub enum AnyIndex {
    Rows(Box<Index>),
    Documents(Box<DocumentIndex>),
}

macro_rules! either {
    ($any:expr, $index:ident => $call:expr) => {
        match $any {
            AnyIndex::Rows($index) => $call,
            AnyIndex::Documents($index) => $call,
        }
    };
}

impl From<Index> for AnyIndex {
    fn from(index: Index) -> Self {
        Self::Rows(index.into())
    }
}

impl From<DocumentIndex> for AnyIndex {
    fn from(index: DocumentIndex) -> Self {
        Self::Documents(index.into())
    }
}

fn not_for_documents() -> Error {
    Error::invalid("this is only for an index of single vectors, and the index holds documents")
}

#[allow(missing_docs, clippy::missing_errors_doc, reason = "each call is that of the index")]
impl AnyIndex {
    pub fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        let read = |file: Opened| match file.holds_documents() {
            true => Collection::read(file).map(|collection| DocumentIndex::new(collection).into()),
            false => file::read(file).map(|data| Index::new(data).into()),
        };
        Opened::file(path, options).and_then(read).map_err(|error| error.in_file(path))
    }

    pub fn rows(&self) -> Result<&Index> {
        if let Self::Rows(index) = self { Ok(index) } else { Err(not_for_documents()) }
    }

    pub fn rows_mut(&mut self) -> Result<&mut Index> {
        if let Self::Rows(index) = self { Ok(index) } else { Err(not_for_documents()) }
    }

    pub fn documents(&self) -> Option<&DocumentIndex> {
        if let Self::Documents(index) = self { Some(index) } else { None }
    }

    pub fn save_with(&self, path: &Path, options: &WorkOptions) -> Result<()> {
        either!(self, index => index.save_with(path, options))
    }

    /// Lets go of the lock of an index that was opened to be edited.
    pub fn unlock(&self) {
        match self {
            Self::Rows(index) => file::unlock(&index.data),
            Self::Documents(index) => file::unlock(&index.collection),
        }
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        either!(self, index => index.to_bytes())
    }

    pub fn len(&self) -> usize {
        either!(self, index => index.len())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn dim(&self) -> usize {
        either!(self, index => index.dim())
    }

    pub fn nlist(&self) -> usize {
        either!(self, index => index.nlist())
    }

    pub fn metric(&self) -> Metric {
        either!(self, index => index.metric())
    }

    pub fn store(&self) -> Store {
        either!(self, index => index.store())
    }

    pub fn has_text_ids(&self) -> bool {
        either!(self, index => index.has_text_ids())
    }

    pub fn text_id(&self, id: i64) -> Option<&str> {
        either!(self, index => index.text_id(id))
    }

    pub fn id_of(&self, text_id: &str) -> Result<Option<i64>> {
        either!(self, index => index.id_of(text_id))
    }

    pub fn remove(&mut self, ids: &[i64], options: &WorkOptions) -> Result<usize> {
        either!(self, index => index.remove(ids, options))
    }

    pub fn compact(&mut self, options: &WorkOptions) -> Result<()> {
        either!(self, index => index.compact(options))
    }

    fn keyed(&self) -> &dyn Keyed {
        match self {
            Self::Rows(index) => &index.data,
            Self::Documents(index) => &index.collection,
        }
    }

    /// Whether it has never held anything, and so takes ids of either kind.
    pub fn takes_any_ids(&self) -> bool {
        self.keyed().highest_id().is_none()
    }

    /// The length of each result of a search with these options.
    pub fn result_width(&self, options: &SearchOptions) -> Result<usize> {
        result_width(self.keyed(), options)
    }
}
