//! `bbc-io`.

use std::fmt::{Debug, Display};
use std::io::Write;
use std::path::{Path, PathBuf};

use bbc_io::{
    Chunk, Chunks, Error, ErrorKind, LoadedVectors, MetricHint, ReadOptions, Result, ResultColumns,
    ResultWriter, Role, VectorFiles, read_ids, read_text_ids,
};

use crate::AutoTraits;

fn error() {
    implements!(Error: Debug + Display + From<std::io::Error> + std::error::Error + Send + Sync + Unpin);
    let _: fn(&Error) -> ErrorKind = Error::kind;
    let _: fn(&Error) -> Option<&std::io::Error> = Error::io_error;
    let _: fn(&Error) -> Option<&Path> = Error::path;
    let _: fn(&Error) -> Option<u64> = Error::row;
}

fn error_kind() {
    implements!(ErrorKind: Clone + Copy + Debug + Eq + PartialEq + AutoTraits);
    variants!(ErrorKind: Io, Format, Usage, ..);
}

fn read_options<V: Into<String>>() {
    implements!(ReadOptions: Clone + Debug + Default + AutoTraits);
    let _: fn() -> ReadOptions = ReadOptions::new;
    let _: fn(ReadOptions, V) -> ReadOptions = ReadOptions::column;
    let _: fn(ReadOptions, V) -> ReadOptions = ReadOptions::id_column;
    let _: fn(ReadOptions, bool) -> ReadOptions = ReadOptions::text_ids;
    let _: fn(ReadOptions, Role) -> ReadOptions = ReadOptions::role;
}

fn role() {
    implements!(Role: Clone + Copy + Debug + Default + Eq + PartialEq + AutoTraits);
    variants!(Role: Base, Queries, ..);
}

fn metric_hint() {
    implements!(MetricHint: Clone + Copy + Debug + Eq + PartialEq + AutoTraits);
    variants!(MetricHint: L2, InnerProduct, Cosine, ..);
}

fn chunk<'a>() {
    implements!(Chunk<'a>: Clone + Copy + Debug + AutoTraits);
    let _: fn(&Chunk<'a>) -> u64 = Chunk::first_row;
    let _: fn(&Chunk<'a>) -> usize = Chunk::rows;
    let _: fn(&Chunk<'a>) -> &'a [f32] = Chunk::values;
    let _: fn(&Chunk<'a>) -> Option<&'a [i64]> = Chunk::ids;
    let _: fn(&Chunk<'a>) -> Option<&'a [String]> = Chunk::text_ids;
}

fn chunks<'a>() {
    implements!(Chunks<'a>: Debug + Send + Unpin);
    let _: for<'s> fn(&'s mut Chunks<'a>) -> Result<Option<Chunk<'s>>> = Chunks::next_chunk;
}

fn loaded_vectors() {
    implements!(LoadedVectors: Clone + Debug + PartialEq + AutoTraits);
    let _: fn(&LoadedVectors) -> usize = LoadedVectors::dim;
    let _: fn(&LoadedVectors) -> usize = LoadedVectors::rows;
    let _: fn(&LoadedVectors) -> &[f32] = LoadedVectors::values;
    let _: fn(&LoadedVectors) -> Option<&[i64]> = LoadedVectors::ids;
    let _: fn(&LoadedVectors) -> Option<&[String]> = LoadedVectors::text_ids;
    let _: fn(LoadedVectors) -> (Vec<f32>, Option<Vec<i64>>) = LoadedVectors::into_parts;
}

fn vector_files<P: AsRef<Path>, I: IntoIterator<Item = P>>() {
    implements!(VectorFiles: Debug + Send + Sync + Unpin);
    let _: fn(I, &ReadOptions) -> Result<VectorFiles> = VectorFiles::open::<P>;
    let _: fn(&VectorFiles) -> usize = VectorFiles::dim;
    let _: fn(&VectorFiles) -> u64 = VectorFiles::rows;
    let _: fn(&VectorFiles) -> bool = VectorFiles::has_ids;
    let _: fn(&VectorFiles) -> bool = VectorFiles::has_text_ids;
    let _: fn(&VectorFiles) -> Vec<&str> = VectorFiles::vector_columns;
    let _: fn(&VectorFiles) -> Vec<&str> = VectorFiles::other_columns;
    let _: fn(&VectorFiles) -> Option<MetricHint> = VectorFiles::metric_hint;
    let _: fn(&VectorFiles) -> &[String] = VectorFiles::notes;
    let _: fn(&VectorFiles) -> &[PathBuf] = VectorFiles::paths;
    let _: fn(&VectorFiles, u64) -> Option<(&Path, u64)> = VectorFiles::locate;
    let _: fn(&VectorFiles) -> Chunks<'_> = VectorFiles::chunks;
    let _: fn(&VectorFiles) -> Result<LoadedVectors> = VectorFiles::read_all;
}

fn result_columns() {
    implements!(ResultColumns: Clone + Copy + Debug + Eq + PartialEq + AutoTraits);
    variants!(ResultColumns: Ids, IdsAndScores, TextIds, TextIdsAndScores, ..);
}

fn result_writer<'a, P: AsRef<Path>, W: Write + 'a>() {
    implements!(ResultWriter<'a>: Debug + Unpin);
    let _: fn(P, ResultColumns) -> Result<ResultWriter<'a>> = ResultWriter::create;
    let _: fn(P, ResultColumns) -> Result<ResultWriter<'a>> = ResultWriter::create_raw;
    let _: fn(W, ResultColumns) -> ResultWriter<'a> = ResultWriter::tsv;
    let _: fn(&mut ResultWriter<'a>, &[i64], Option<&[f32]>) -> Result<()> = ResultWriter::write_query;
    let _: fn(&mut ResultWriter<'a>, &[&str], Option<&[f32]>) -> Result<()> = ResultWriter::write_text_query;
    let _: fn(&ResultWriter<'a>) -> u64 = ResultWriter::guarded_cells;
    let _: fn(ResultWriter<'a>) -> Result<()> = ResultWriter::finish;
}

fn free_items<P: AsRef<Path>>() {
    let _: fn(P) -> Result<Vec<i64>> = read_ids;
    let _: fn(P) -> Result<Vec<String>> = read_text_ids;
    let _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
    let _: fn(Result<u8, i8>) -> std::result::Result<u8, i8> = |result| result;
}

#[cfg(feature = "hdf5")]
fn ann_benchmark<'a, P: AsRef<Path>>() {
    use bbc_io::AnnBenchmark;

    implements!(AnnBenchmark<'a>: Clone + Copy + Debug + AutoTraits);
    let _: fn(usize, MetricHint, &'a [f32], &'a [f32]) -> AnnBenchmark<'a> = AnnBenchmark::new;
    let _: fn(AnnBenchmark<'a>, &'a [i64], &'a [f32]) -> AnnBenchmark<'a> = AnnBenchmark::ground_truth;
    let _: fn(&AnnBenchmark<'a>, P) -> Result<()> = AnnBenchmark::write;
}
