//! The index's public calls. Each hands over to the module that does the work.

use std::path::Path;

use crate::api::{
    AddOptions, BuildOptions, DuplicateOptions, Duplicates, Metric, MineOptions, Mined, NeighborIds,
    Neighbors, OpenOptions, Quantizer, RangeOptions, Result, SearchOptions, SelectedIds, Selection, Store,
    VectorSource, Vectors, WorkOptions,
};
use crate::data::{Data, Keyed};
use crate::file::Opened;
use crate::search::{Output, ScratchPool};
use crate::{build, calibrate, change, duplicates, file, mine, search};

/// Vectors with ids, arranged for large-k search.
///
/// Any number of threads may search one index. To change it while they do, put it behind a `RwLock`.
pub struct Index {
    pub(crate) data: Data,
    pub(crate) scratch: ScratchPool,
}

impl Index {
    pub(crate) fn new(data: Data) -> Self {
        Self { data, scratch: ScratchPool::default() }
    }

    /// Builds an index in memory. The source may have no rows at all.
    ///
    /// # Errors
    /// If a value is not finite or larger than 1e15, an id is repeated, or an option is out of range.
    pub fn build(source: &dyn VectorSource, options: &BuildOptions) -> Result<Self> {
        build::build(source, options).map(Self::new)
    }

    /// Builds an index into a file, without holding the vectors or the index in memory, and maps it.
    ///
    /// # Errors
    /// As [`build`](Self::build), or if the file cannot be written. An older file at `path` then stays whole.
    pub fn build_file(
        source: &dyn VectorSource,
        path: impl AsRef<Path>,
        options: &BuildOptions,
    ) -> Result<Self> {
        build::build_file(source, path.as_ref(), options).map(Self::new)
    }

    /// Maps a saved index.
    ///
    /// The file may be saved to, replaced or deleted while it is open, and this index stays as it was. But no
    /// other program may write into the file or shorten it, as `cp` onto it does: the system then ends the process with
    /// SIGBUS. Copy to another name, and rename.
    ///
    /// # Errors
    /// If the file cannot be read, is no index, is damaged, or comes from a newer version.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &OpenOptions::new())
    }

    /// [`open`](Self::open), with the choice to load the file or to verify it.
    ///
    /// # Errors
    /// As [`open`](Self::open).
    pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let opened = Opened::file(path.as_ref(), options);
        opened.and_then(file::read).map(Self::new).map_err(|error| error.in_file(path.as_ref()))
    }

    /// Verifies and copies the bytes of a saved index.
    ///
    /// # Errors
    /// If they are no index, are damaged, or come from a newer version.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        file::read(Opened::bytes(bytes)?).map(Self::new)
    }

    /// Saves the index. The file changes in one step, so it stays whole if this fails, and whoever has it open
    /// keeps their view.
    ///
    /// To the path that the index was opened from or built into, this appends about as much as has changed. It writes a
    /// whole, packed file elsewhere, and also if the file has too much dead space, has a hard link, or was changed by
    /// another writer, whose changes are then lost; see [`WorkOptions::on_conflict`] and [`OpenOptions::edit`]. It waits for the lock that the command takes.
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
        file::save(&self.data, path.as_ref(), options)
    }

    /// The bytes of a packed file, as [`save`](Self::save) writes it to a new path.
    ///
    /// # Errors
    /// If they do not fit in memory.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        file::to_bytes(&self.data)
    }

    /// The size of such a file. One that has been updated is larger, by at most a half.
    pub fn file_size(&self) -> u64 {
        file::file_size(&self.data)
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.data.live.len()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The length of each vector.
    pub fn dim(&self) -> usize {
        self.data.space.settings.dim
    }

    /// The number of lists, at least 1.
    pub fn nlist(&self) -> usize {
        self.data.lists.len()
    }

    /// What "near" means.
    pub fn metric(&self) -> Metric {
        self.data.space.settings.metric
    }

    /// The codes that a search scans.
    pub fn quantizer(&self) -> Quantizer {
        self.data.space.settings.quantizer
    }

    /// How the full vectors are kept.
    pub fn store(&self) -> Store {
        self.data.space.settings.store
    }

    /// The stored vectors with these ids, row after row. Under cosine they have unit length.
    ///
    /// # Errors
    /// If an id is not in the index.
    pub fn get(&self, ids: &[i64]) -> Result<Vec<f32>> {
        self.data.get(ids)
    }

    /// Prepares a set of ids to [`allow`](crate::SearchOptions::allow) or [`deny`](crate::SearchOptions::deny).
    /// Ids that are not in the index are ignored.
    pub fn select(&self, ids: &[i64]) -> Selection {
        Selection::new(SelectedIds::Numbers(ids.to_vec()))
    }

    /// [`select`](Self::select) for text ids.
    pub fn select_text(&self, ids: impl IntoIterator<Item = impl Into<String>>) -> Selection {
        Selection::new(SelectedIds::Texts(ids.into_iter().map(Into::into).collect()))
    }

    /// Whether the rows were given [text ids](Vectors::with_text_ids). All other calls still take and return numbers,
    /// which count the rows as they arrived. A row keeps its number until it is removed.
    pub fn has_text_ids(&self) -> bool {
        self.data.text_ids.is_some()
    }

    /// The text id of the row with this number, if it has one. Ask before the row is removed.
    pub fn text_id(&self, id: i64) -> Option<&str> {
        self.data.text_ids.as_ref()?.get(id)
    }

    /// The number of the row with this text id, if there is one.
    ///
    /// # Errors
    /// If the index has integer ids, or it needs a table of its ids and there is no memory for that.
    pub fn id_of(&self, text_id: &str) -> Result<Option<i64>> {
        self.data.id_of(text_id)
    }

    /// The nearest rows to `query`, best first.
    ///
    /// # Errors
    /// If the query has the wrong length or a bad value, or the options do not fit each other or the index.
    pub fn search(&self, query: &[f32], options: &SearchOptions) -> Result<Neighbors> {
        self.search_batch(search::one_query(&self.data, query)?, options)
    }

    /// Only the ids of the nearest rows to `query`, in no promised order: the fastest search.
    ///
    /// # Errors
    /// As [`search`](Self::search).
    pub fn search_ids(&self, query: &[f32], options: &SearchOptions) -> Result<NeighborIds> {
        self.search_ids_batch(search::one_query(&self.data, query)?, options)
    }

    /// [`search`](Self::search) for many queries, which share threads and the reading of lists. Each gets the
    /// result that it would get alone.
    ///
    /// # Errors
    /// As [`search`](Self::search), or if the results do not fit in memory.
    pub fn search_batch(&self, queries: Vectors<'_>, options: &SearchOptions) -> Result<Neighbors> {
        let output = if options.exact { Output::Exact } else { Output::Approximate };
        search::top_k(&self.data, &self.scratch, output, queries, options)
    }

    /// [`search_ids`](Self::search_ids) for many queries.
    ///
    /// # Errors
    /// As [`search_batch`](Self::search_batch).
    pub fn search_ids_batch(&self, queries: Vectors<'_>, options: &SearchOptions) -> Result<NeighborIds> {
        search::top_k(&self.data, &self.scratch, Output::Ids, queries, options)
            .map(|neighbors| neighbors.found)
    }

    /// The rows whose score with `query` is the bound or better, best first, with exact scores.
    ///
    /// # Errors
    /// If the query has the wrong length or a bad value, or an option is out of range.
    pub fn search_range(&self, query: &[f32], options: &RangeOptions) -> Result<Neighbors> {
        Ok(self.search_range_batch(search::one_query(&self.data, query)?, options)?.remove(0))
    }

    /// [`search_range`](Self::search_range) for many queries, with one result for each.
    ///
    /// # Errors
    /// As [`search_range`](Self::search_range), or if the results do not fit in memory.
    pub fn search_range_batch(&self, queries: Vectors<'_>, options: &RangeOptions) -> Result<Vec<Neighbors>> {
        search::range(&self.data, &self.scratch, queries, options)
    }

    /// The best distinct rows for all `seeds` together: a data set of rows that are like them.
    ///
    /// The recall target is the share of the true set. Memory grows with the rows asked for, and not with the seeds.
    ///
    /// # Errors
    /// If there are no seeds, they have the wrong length or a bad value, or an option is out of range.
    pub fn mine(&self, seeds: Vectors<'_>, options: &MineOptions) -> Result<Mined> {
        mine::mine(&self.data, &self.scratch, seeds, options)
    }

    /// The rows that repeat another. Going through the rows in order, one is kept unless a kept one is within the bound. So
    /// there are no chains: if a is near b and b near c, only b goes.
    ///
    /// Every pair is true. The recall target is the share of the true duplicates to find.
    ///
    /// # Errors
    /// If the bound makes no sense for the metric, or an option is out of range.
    pub fn duplicates(&self, options: &DuplicateOptions) -> Result<Duplicates> {
        duplicates::duplicates(&self.data, options)
    }

    /// Measures the recall that queries like these get, so that searches can do less for them where they get too much,
    /// and more where they get too little. The recall target holds without it.
    ///
    /// A few hundred are enough, and at most 384 are used. They are saved with the index, which calibrates on
    /// them again as its rows change.
    ///
    /// # Errors
    /// If there are none, or they have the wrong length or a bad value.
    pub fn calibrate(&mut self, queries: Vectors<'_>, options: &WorkOptions) -> Result<()> {
        calibrate::calibrate(&mut self.data, queries, options)
    }

    /// Adds rows, and returns their ids. Without ids of their own, they count on from the highest ever used.
    ///
    /// Now and then a call also splits lists or clusters all rows afresh, which takes as long as a
    /// build; that is amortised over the rows. A mapped index's file changes only on [`save`](Self::save).
    ///
    /// # Errors
    /// If the vectors have the wrong length or a bad value, or an id is repeated, or is already in the index
    /// and not to be [replaced](AddOptions::replace), or is of another kind than the index's.
    pub fn add(&mut self, vectors: Vectors<'_>, options: &AddOptions) -> Result<Vec<i64>> {
        change::add(&mut self.data, vectors, options)
    }

    /// Removes the rows with these ids, and returns how many there were. Unknown ids are ignored.
    ///
    /// As with [`add`](Self::add), a call now and then takes longer, to keep searches fast.
    ///
    /// # Errors
    /// If an option is out of range.
    pub fn remove(&mut self, ids: &[i64], options: &WorkOptions) -> Result<usize> {
        change::remove(&mut self.data, ids, options)
    }

    /// Clusters all rows afresh and frees the space of removed ones. It takes as long as a build, and as much
    /// room again as the index: in memory, or beside the file of a mapped one.
    ///
    /// # Errors
    /// If that room is lacking.
    pub fn compact(&mut self, options: &WorkOptions) -> Result<()> {
        change::compact(&mut self.data, options)
    }
}

impl std::fmt::Debug for Index {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Index")
            .field("len", &self.len())
            .field("dim", &self.dim())
            .field("metric", &self.metric())
            .field("quantizer", &self.quantizer())
            .field("store", &self.store())
            .field("nlist", &self.nlist())
            .finish()
    }
}
