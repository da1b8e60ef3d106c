//! `bbc`, with the feature `files`.

use std::fmt::Debug;
use std::path::Path;

use bbc::{Error, FileSource, Metric, Result, VectorSource};
use bbc_io::VectorFiles;

fn error() {
    implements!(Error: From<bbc_io::Error>);
}

fn file_source<P: AsRef<Path>, I: IntoIterator<Item = P>>() {
    implements!(FileSource: Debug + VectorSource + Send + Sync + Unpin);
    let _: fn(I) -> Result<FileSource> = FileSource::open::<P>;
    let _: fn(VectorFiles) -> FileSource = FileSource::new;
    let _: fn(FileSource, Vec<i64>) -> Result<FileSource> = FileSource::with_ids;
    let _: fn(FileSource, Vec<String>) -> Result<FileSource> = FileSource::with_text_ids;
    let _: fn(&FileSource) -> &VectorFiles = FileSource::files;
    let _: fn(&FileSource) -> Option<Metric> = FileSource::metric_hint;
    let _: fn(&FileSource, Error) -> Error = FileSource::restate;
}
