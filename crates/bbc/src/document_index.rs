//! The public calls of an index of documents. Each hands over to the module that does the work.

use std::path::Path;

use crate::api::{
    AddOptions, BuildOptions, DocumentSource, Documents, Metric, Neighbors, OpenOptions, Result,
    SearchOptions, SelectedIds, Selection, Store, StoredDocuments, WorkOptions,
};
use crate::data::Keyed;
use crate::documents::Collection;
use crate::file::{self, Opened};

/// Documents of many vectors each, such as ColBERT's, searched by MaxSim: the sum, over a query's vectors, of the best score
/// with any vector of the document.
///
/// ```
/// use bbc::{BuildOptions, DocumentIndex, Documents, SearchOptions};
///
/// # fn main() -> Result<(), bbc::Error> {
/// // A document of two vectors, and a document of one.
/// let documents = Documents::new(&[1.0, 0.0, 0.0, 1.0, 0.5, 0.5], 2, &[2, 1])?;
/// let index = DocumentIndex::build(&documents.with_ids(&[70, 80])?, &BuildOptions::new())?;
/// let found = index.search(&[1.0, 0.0, 0.0, 2.0], &SearchOptions::top(2))?;
/// assert_eq!((found.ids(), found.scores()), (&[70, 80][..], &[3.0, 1.5][..]));
/// # Ok(())
/// # }
/// ```
///
/// Ids, files, threads and errors are as for an [`Index`](crate::Index), with documents in the place of rows.
pub struct DocumentIndex {
    pub(crate) collection: Collection,
}

impl DocumentIndex {
    pub(crate) fn new(collection: Collection) -> Self {
        Self { collection }
    }

    /// Builds an index in memory. The metric is the inner product or cosine, and the store `F32`, `F16` or `FourBit`.
    ///
    /// # Errors
    /// If a document is empty, has more than 65,536 vectors or a bad value, an id is repeated, or an option does not fit.
    pub fn build(source: &dyn DocumentSource, options: &BuildOptions) -> Result<Self> {
        Collection::build(source, options).map(Self::new)
    }

    /// Builds an index into a file, without holding the vectors or the index in memory, and maps it.
    ///
    /// # Errors
    /// As [`build`](Self::build), or if the file cannot be written. An older file at `path` then stays whole.
    pub fn build_file(
        source: &dyn DocumentSource,
        path: impl AsRef<Path>,
        options: &BuildOptions,
    ) -> Result<Self> {
        Collection::build_file(source, path.as_ref(), options)
            .map(Self::new)
            .map_err(|error| error.in_file(path.as_ref()))
    }

    /// Maps a saved index. See [`Index::open`](crate::Index::open) for what others may do to the file meanwhile.
    ///
    /// # Errors
    /// If the file cannot be read, is no index of documents, is damaged, or comes from a newer version.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &OpenOptions::new())
    }

    /// [`open`](Self::open), with the choice to load the file or to verify it.
    ///
    /// # Errors
    /// As [`open`](Self::open).
    pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let opened = Opened::file(path.as_ref(), options);
        opened.and_then(Collection::read).map(Self::new).map_err(|error| error.in_file(path.as_ref()))
    }

    /// Verifies and copies the bytes of a saved index.
    ///
    /// # Errors
    /// If they are no index of documents, are damaged, or come from a newer version.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Collection::read(Opened::bytes(bytes)?).map(Self::new)
    }

    /// Saves the index, as [`Index::save`](crate::Index::save) does.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        self.save_with(path, &WorkOptions::new())
    }

    /// [`save`](Self::save), which can be watched and cancelled.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save_with(&self, path: impl AsRef<Path>, options: &WorkOptions) -> Result<()> {
        file::save(&self.collection, path.as_ref(), options)
    }

    /// The bytes of a packed file, as [`save`](Self::save) writes it to a new path.
    ///
    /// # Errors
    /// If they do not fit in memory.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        self.collection.to_bytes()
    }

    /// The number of documents.
    pub fn len(&self) -> usize {
        self.collection.live().len()
    }

    /// Whether there are no documents.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of vectors in all documents.
    pub fn vector_count(&self) -> usize {
        self.collection.vectors()
    }

    /// The length of each vector.
    pub fn dim(&self) -> usize {
        self.collection.settings().dim
    }

    /// The number of lists.
    pub fn nlist(&self) -> usize {
        self.collection.lists()
    }

    /// How two vectors are scored.
    pub fn metric(&self) -> Metric {
        self.collection.settings().metric
    }

    /// How the vectors are kept.
    pub fn store(&self) -> Store {
        self.collection.settings().store
    }

    /// The stored documents with these ids. Under cosine their vectors were given unit length.
    ///
    /// # Errors
    /// If an id is not in the index.
    pub fn get(&self, ids: &[i64]) -> Result<StoredDocuments> {
        self.collection.get(ids)
    }

    /// Prepares a set of ids to [`allow`](SearchOptions::allow) or [`deny`](SearchOptions::deny).
    pub fn select(&self, ids: &[i64]) -> Selection {
        Selection::new(SelectedIds::Numbers(ids.to_vec()))
    }

    /// [`select`](Self::select) for text ids.
    pub fn select_text(&self, ids: impl IntoIterator<Item = impl Into<String>>) -> Selection {
        Selection::new(SelectedIds::Texts(ids.into_iter().map(Into::into).collect()))
    }

    /// Whether the documents were given [text ids](Documents::with_text_ids).
    pub fn has_text_ids(&self) -> bool {
        self.collection.text_ids().is_some()
    }

    /// The text id of the document with this number, if it has one. Ask before the document is removed.
    pub fn text_id(&self, id: i64) -> Option<&str> {
        self.collection.text_ids()?.get(id)
    }

    /// The number of the document with this text id, if there is one.
    ///
    /// # Errors
    /// If the index has integer ids.
    pub fn id_of(&self, text_id: &str) -> Result<Option<i64>> {
        self.collection.id_of(text_id)
    }

    /// The best documents for a `query`, which is its vectors one after another, with their exact MaxSim. Vectors of zeros are
    /// padding, and add nothing.
    ///
    /// # Errors
    /// If the query is empty, has more than 4,096 vectors, the wrong length or a bad value, or if the options name a method
    /// or a number of lists.
    pub fn search(&self, query: &[f32], options: &SearchOptions) -> Result<Neighbors> {
        self.search_batch(Documents::new(query, self.dim(), &[query.len() / self.dim()])?, options)
    }

    /// [`search`](Self::search) for many queries, which share the threads. Each gets the result that it would get alone.
    ///
    /// # Errors
    /// As [`search`](Self::search), or if the results do not fit in memory.
    pub fn search_batch(&self, queries: Documents<'_>, options: &SearchOptions) -> Result<Neighbors> {
        self.collection.search(queries, options)
    }

    /// [`search`](Self::search) among these `candidates`. One that is repeated counts once. A k that is no less than their
    /// number scores them all.
    ///
    /// # Errors
    /// As [`search`](Self::search), or if a candidate is not in the index.
    pub fn rerank(&self, query: &[f32], candidates: &[i64], options: &SearchOptions) -> Result<Neighbors> {
        let lengths = [query.len() / self.dim()];
        Ok(self.rerank_batch(Documents::new(query, self.dim(), &lengths)?, &[candidates], options)?.remove(0))
    }

    /// [`rerank`](Self::rerank) for many queries, each with its own candidates and its own result.
    ///
    /// # Errors
    /// As [`rerank`](Self::rerank), or if there is not one list of candidates for each query.
    pub fn rerank_batch(
        &self,
        queries: Documents<'_>,
        candidates: &[&[i64]],
        options: &SearchOptions,
    ) -> Result<Vec<Neighbors>> {
        self.collection.rerank(queries, candidates, options)
    }

    /// Adds documents, and returns their ids. Without ids of their own, they count on from the highest ever used.
    ///
    /// Now and then a call also copies older documents or clusters all vectors afresh; that is amortised over the documents.
    ///
    /// # Errors
    /// As [`build`](Self::build), or if an id is already in the index and not to be [replaced](AddOptions::replace), or is of
    /// another kind than the index's.
    pub fn add(&mut self, documents: &dyn DocumentSource, options: &AddOptions) -> Result<Vec<i64>> {
        self.collection.add(documents, options)
    }

    /// Removes the documents with these ids, and returns how many there were. Unknown ids are ignored.
    ///
    /// # Errors
    /// If an option is out of range.
    pub fn remove(&mut self, ids: &[i64], options: &WorkOptions) -> Result<usize> {
        self.collection.remove(ids, options)
    }

    /// Clusters all vectors afresh and frees the space of removed documents.
    ///
    /// # Errors
    /// If there is no room for a copy of the index: in memory, or beside the file of a mapped one.
    pub fn compact(&mut self, options: &WorkOptions) -> Result<()> {
        self.collection.compact(options)
    }
}

impl std::fmt::Debug for DocumentIndex {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = formatter.debug_struct("DocumentIndex");
        fields.field("len", &self.len()).field("dim", &self.dim()).field("metric", &self.metric());
        fields.field("store", &self.store()).finish()
    }
}
