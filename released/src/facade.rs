//! `bbc`.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use bbc::{
    AddOptions, BuildOptions, Error, Exclusions, FORMAT_VERSION, Index, Method, Metric, MineBy, MineOptions,
    Mined, NeighborIds, Neighbors, OpenOptions, Progress, Quantizer, RangeOptions, Result, SearchOptions,
    Selection, Stats, Store, VectorSource, Vectors, WorkOptions, simd_backend,
};
use bbc_collector::{NanScore, Order, TopK};

use crate::AutoTraits;

fn method() {
    implements!(Method: Clone + Copy + Debug + Default + Display + Eq + FromStr<Err = Error> + Hash + PartialEq + AutoTraits);
    variants!(Method: Auto, Greedy, Minimal, Early, Heap, Flat, ..);
    let _: fn(Method) -> &'static str = Method::name;
}

fn metric() {
    implements!(Metric: Clone + Copy + Debug + Default + Display + Eq + FromStr<Err = Error> + Hash + PartialEq + AutoTraits);
    variants!(Metric: L2, InnerProduct, Cosine, ..);
    let _: fn(Metric) -> &'static str = Metric::name;
}

fn mine_by() {
    implements!(MineBy: Clone + Copy + Debug + Default + Display + Eq + FromStr<Err = Error> + Hash + PartialEq + AutoTraits);
    variants!(MineBy: Rank, Score, ..);
    let _: fn(MineBy) -> &'static str = MineBy::name;
}

fn quantizer() {
    implements!(Quantizer: Clone + Copy + Debug + Default + Display + Eq + FromStr<Err = Error> + Hash + PartialEq + AutoTraits);
    variants!(Quantizer: RaBitQ, Pq, ..);
    let _: fn(Quantizer) -> &'static str = Quantizer::name;
}

fn store() {
    implements!(Store: Clone + Copy + Debug + Default + Display + Eq + FromStr<Err = Error> + Hash + PartialEq + AutoTraits);
    variants!(Store: F32, F16, None, ..);
    let _: fn(Store) -> &'static str = Store::name;
}

fn error() {
    implements!(Error: Debug + Display + From<std::io::Error> + std::error::Error + Send + Sync + Unpin);
    fields!(Error::DimensionMismatch { found: usize, expected: usize });
    fields!(Error::UnsupportedDimension { found: usize });
    fields!(Error::BadValue { row: u64, value: f32, limit: f32 });
    fields!(Error::DuplicateId { id: i64 });
    fields!(Error::DuplicateTextId { id: String });
    fields!(Error::UnknownId { id: i64 });
    let _: fn(String) -> Error = Error::InvalidArgument;
    fields!(Error::Format { path: Option<PathBuf>, cause: String });
    fields!(Error::Io { path: Option<PathBuf>, cause: std::io::Error });
    fields!(Error::OutOfMemory { bytes: u128 });
    let _: fn(Box<dyn std::error::Error + Send + Sync>) -> Error = Error::Source;
    let _: Error = Error::Cancelled;
}

fn selection() {
    implements!(Selection: Clone + Debug + AutoTraits);
    let _: fn(&Selection) -> usize = Selection::len;
    let _: fn(&Selection) -> bool = Selection::is_empty;
}

fn exclusions<Ids: AsRef<[i64]>, I: Iterator<Item = Ids>>() {
    implements!(Exclusions: Clone + Debug + AutoTraits);
    let _: fn(I) -> Exclusions = Iterator::collect;
}

fn index<P: AsRef<Path>>() {
    implements!(Index: Debug + AutoTraits);
    let _: fn(&dyn VectorSource, &BuildOptions) -> Result<Index> = Index::build;
    let _: fn(&dyn VectorSource, P, &BuildOptions) -> Result<Index> = Index::build_file;
    let _: fn(&mut Index, Vectors<'_>, &WorkOptions) -> Result<()> = Index::calibrate;
    let _: fn(&mut Index, Vectors<'_>, &AddOptions) -> Result<Vec<i64>> = Index::add;
    let _: fn(&mut Index, &[i64], &WorkOptions) -> Result<usize> = Index::remove;
    let _: fn(&mut Index, &WorkOptions) -> Result<()> = Index::compact;
    let _: fn(P) -> Result<Index> = Index::open;
    let _: fn(P, &OpenOptions) -> Result<Index> = Index::open_with;
    let _: fn(&[u8]) -> Result<Index> = Index::from_bytes;
    let _: fn(&Index, P) -> Result<()> = Index::save;
    let _: fn(&Index, P, &WorkOptions) -> Result<()> = Index::save_with;
    let _: fn(&Index) -> Result<Vec<u8>> = Index::to_bytes;
    let _: fn(&Index) -> u64 = Index::file_size;
    let _: fn(&Index) -> usize = Index::len;
    let _: fn(&Index) -> bool = Index::is_empty;
    let _: fn(&Index) -> usize = Index::dim;
    let _: fn(&Index) -> usize = Index::nlist;
    let _: fn(&Index) -> Metric = Index::metric;
    let _: fn(&Index) -> Quantizer = Index::quantizer;
    let _: fn(&Index) -> Store = Index::store;
    let _: fn(&Index, &[i64]) -> Result<Vec<f32>> = Index::get;
    let _: fn(&Index, &[i64]) -> Selection = Index::select;
    let _: fn(&Index, &[f32], &SearchOptions) -> Result<Neighbors> = Index::search;
    let _: fn(&Index, &[f32], &SearchOptions) -> Result<NeighborIds> = Index::search_ids;
    let _: fn(&Index, Vectors<'_>, &SearchOptions) -> Result<Neighbors> = Index::search_batch;
    let _: fn(&Index, Vectors<'_>, &SearchOptions) -> Result<NeighborIds> = Index::search_ids_batch;
    let _: fn(&Index, &[f32], &RangeOptions) -> Result<Neighbors> = Index::search_range;
    let _: fn(&Index, Vectors<'_>, &RangeOptions) -> Result<Vec<Neighbors>> = Index::search_range_batch;
    let _: fn(&Index, Vectors<'_>, &MineOptions) -> Result<Mined> = Index::mine;
}

fn index_with_text_ids<S: Into<String>, I: IntoIterator<Item = S>>() {
    let _: fn(&Index) -> bool = Index::has_text_ids;
    let _: fn(&Index, i64) -> Option<&str> = Index::text_id;
    let _: fn(&Index, &str) -> Result<Option<i64>> = Index::id_of;
    let _: fn(&Index, I) -> Selection = Index::select_text;
}

fn add_options<V: Into<Option<usize>>>() {
    implements!(AddOptions: Clone + Debug + Default + AutoTraits);
    let _: fn() -> AddOptions = AddOptions::new;
    let _: fn(AddOptions, bool) -> AddOptions = AddOptions::replace;
    let _: fn(AddOptions, V) -> AddOptions = AddOptions::threads;
    let _: fn(AddOptions, &Progress) -> AddOptions = AddOptions::progress;
}

fn build_options<V: Into<Option<usize>>>() {
    implements!(BuildOptions: Clone + Debug + Default + AutoTraits);
    let _: fn() -> BuildOptions = BuildOptions::new;
    let _: fn(BuildOptions, Metric) -> BuildOptions = BuildOptions::metric;
    let _: fn(BuildOptions, Quantizer) -> BuildOptions = BuildOptions::quantizer;
    let _: fn(BuildOptions, Store) -> BuildOptions = BuildOptions::store;
    let _: fn(BuildOptions, V) -> BuildOptions = BuildOptions::nlist;
    let _: fn(BuildOptions, u64) -> BuildOptions = BuildOptions::seed;
    let _: fn(BuildOptions, V) -> BuildOptions = BuildOptions::threads;
    let _: fn(BuildOptions, &Progress) -> BuildOptions = BuildOptions::progress;
}

fn mine_options<V: Into<Option<usize>>>() {
    implements!(MineOptions: Clone + Debug + AutoTraits);
    let _: fn(usize) -> MineOptions = MineOptions::top;
    let _: fn(MineOptions, MineBy) -> MineOptions = MineOptions::by;
    let _: fn(MineOptions, f64) -> MineOptions = MineOptions::recall;
    let _: fn(MineOptions, &Selection) -> MineOptions = MineOptions::allow;
    let _: fn(MineOptions, &Selection) -> MineOptions = MineOptions::deny;
    let _: fn(MineOptions, V) -> MineOptions = MineOptions::threads;
    let _: fn(MineOptions, &Progress) -> MineOptions = MineOptions::progress;
}

fn open_options() {
    implements!(OpenOptions: Clone + Debug + Default + AutoTraits);
    let _: fn() -> OpenOptions = OpenOptions::new;
    let _: fn(OpenOptions, bool) -> OpenOptions = OpenOptions::mmap;
    let _: fn(OpenOptions, bool) -> OpenOptions = OpenOptions::verify;
    let _: fn(OpenOptions, &Progress) -> OpenOptions = OpenOptions::progress;
}

fn range_options<V: Into<Option<usize>>>() {
    implements!(RangeOptions: Clone + Debug + AutoTraits);
    let _: fn(f32) -> RangeOptions = RangeOptions::within;
    let _: fn(RangeOptions, f64) -> RangeOptions = RangeOptions::recall;
    let _: fn(RangeOptions, &Selection) -> RangeOptions = RangeOptions::allow;
    let _: fn(RangeOptions, &Selection) -> RangeOptions = RangeOptions::deny;
    let _: fn(RangeOptions, V) -> RangeOptions = RangeOptions::limit;
    let _: fn(RangeOptions, V) -> RangeOptions = RangeOptions::threads;
    let _: fn(RangeOptions, &Progress) -> RangeOptions = RangeOptions::progress;
}

fn search_options<V: Into<Option<usize>>>() {
    implements!(SearchOptions: Clone + Debug + AutoTraits);
    let _: fn(usize) -> SearchOptions = SearchOptions::top;
    let _: fn(SearchOptions, f64) -> SearchOptions = SearchOptions::recall;
    let _: fn(SearchOptions, &Selection) -> SearchOptions = SearchOptions::allow;
    let _: fn(SearchOptions, &Selection) -> SearchOptions = SearchOptions::deny;
    let _: fn(SearchOptions, &Exclusions) -> SearchOptions = SearchOptions::exclude;
    let _: fn(SearchOptions, V) -> SearchOptions = SearchOptions::nprobe;
    let _: fn(SearchOptions, bool) -> SearchOptions = SearchOptions::exact;
    let _: fn(SearchOptions, Method) -> SearchOptions = SearchOptions::method;
    let _: fn(SearchOptions, V) -> SearchOptions = SearchOptions::candidates;
    let _: fn(SearchOptions, V) -> SearchOptions = SearchOptions::threads;
    let _: fn(SearchOptions, &Progress) -> SearchOptions = SearchOptions::progress;
}

fn work_options<V: Into<Option<usize>>>() {
    implements!(WorkOptions: Clone + Debug + Default + AutoTraits);
    let _: fn() -> WorkOptions = WorkOptions::new;
    let _: fn(WorkOptions, V) -> WorkOptions = WorkOptions::threads;
    let _: fn(WorkOptions, &Progress) -> WorkOptions = WorkOptions::progress;
}

fn progress() {
    implements!(Progress: Clone + Debug + Default + AutoTraits);
    let _: fn() -> Progress = Progress::new;
    let _: fn(&Progress) -> &'static str = Progress::stage;
    let _: fn(&Progress) -> u64 = Progress::done;
    let _: fn(&Progress) -> Option<u64> = Progress::total;
    let _: fn(&Progress) = Progress::cancel;
}

fn mined() {
    implements!(Mined: Clone + Debug + Default + AutoTraits);
    let _: fn(&Mined) -> &[i64] = Mined::ids;
    let _: fn(&Mined) -> &[f32] = Mined::scores;
    let _: fn(&Mined) -> &[usize] = Mined::seeds;
    let _: fn(Mined) -> (Vec<i64>, Vec<f32>, Vec<usize>) = Mined::into_parts;
}

fn neighbor_ids() {
    implements!(NeighborIds: Clone + Debug + AutoTraits);
    let _: fn(&NeighborIds) -> usize = NeighborIds::k;
    let _: fn(&NeighborIds) -> &[i64] = NeighborIds::ids;
    let _: fn(&NeighborIds) -> &[Stats] = NeighborIds::stats;
    let _: fn(NeighborIds) -> Vec<i64> = NeighborIds::into_ids;
}

fn neighbors() {
    implements!(Neighbors: Clone + Debug + AutoTraits);
    let _: fn(&Neighbors) -> usize = Neighbors::k;
    let _: fn(&Neighbors) -> &[i64] = Neighbors::ids;
    let _: fn(&Neighbors) -> &[f32] = Neighbors::scores;
    let _: fn(&Neighbors) -> &[Stats] = Neighbors::stats;
    let _: fn(Neighbors) -> (Vec<f32>, Vec<i64>) = Neighbors::into_parts;
}

fn stats() {
    implements!(Stats: Clone + Copy + Debug + Default + AutoTraits);
    let _: fn(&Stats) -> usize = Stats::lists;
    let _: fn(&Stats) -> usize = Stats::scanned;
    let _: fn(&Stats) -> usize = Stats::refined;
    let _: fn(&Stats) -> usize = Stats::reranked;
    let _: fn(&Stats) -> Option<f32> = Stats::recall;
}

fn vector_source<S: VectorSource>() {
    let _: fn(&S) -> usize = S::dim;
    let _: fn(&S, &mut dyn FnMut(Vectors<'_>) -> Result<()>) -> Result<()> = S::for_each_chunk;
}

/// Users implement the trait, so it may gain no required item.
struct OwnSource(std::rc::Rc<()>);

impl VectorSource for OwnSource {
    fn dim(&self) -> usize {
        1
    }

    fn for_each_chunk(&self, _: &mut dyn FnMut(Vectors<'_>) -> Result<()>) -> Result<()> {
        Ok(())
    }
}

fn vectors<'a>() {
    implements!(Vectors<'a>: Clone + Copy + Debug + VectorSource + AutoTraits);
    let _: fn(&'a [f32], usize) -> Result<Vectors<'a>> = Vectors::new;
    let _: fn(Vectors<'a>, &'a [i64]) -> Result<Vectors<'a>> = Vectors::with_ids;
    let _: fn(Vectors<'a>, &'a [&'a str]) -> Result<Vectors<'a>> = Vectors::with_text_ids;
    let _: fn(&Vectors<'a>) -> usize = Vectors::dim;
    let _: fn(&Vectors<'a>) -> usize = Vectors::len;
    let _: fn(&Vectors<'a>) -> bool = Vectors::is_empty;
    let _: fn(&Vectors<'a>) -> &'a [f32] = Vectors::values;
    let _: fn(&Vectors<'a>) -> Option<&'a [i64]> = Vectors::ids;
    let _: fn(&Vectors<'a>) -> Option<&'a [&'a str]> = Vectors::text_ids;
}

fn free_items() {
    const _: u32 = FORMAT_VERSION;
    let _: fn() -> Result<&'static str> = simd_backend;
    let _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
    let _: fn(Result<u8, i8>) -> std::result::Result<u8, i8> = |result| result;
}

fn shared_with_the_collector() {
    let _: fn(&[f32], usize, Order) -> Result<TopK, NanScore> = bbc::top_k;
    let _: fn((NanScore, Order, TopK)) -> (bbc::NanScore, bbc::Order, bbc::TopK) = |same| same;
}
