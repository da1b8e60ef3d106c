//! A file of queries, read in batches of the kind that an index takes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bbc::internal::{AnyIndex, check_document_queries};
use bbc::{DocumentIndex, DocumentSource, Documents, FileSource, Index, SearchOptions, Vectors};

/// Some queries, with the index that they are for.
#[derive(Clone, Copy)]
pub(crate) enum Batch<'a> {
    Rows(&'a Index, Vectors<'a>),
    Documents(&'a DocumentIndex, Documents<'a>),
}

impl<'a> Batch<'a> {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Rows(_, queries) => queries.len(),
            Self::Documents(_, queries) => queries.len(),
        }
    }

    /// The values of each query.
    fn each(self) -> Vec<&'a [f32]> {
        match self {
            Self::Rows(_, queries) => queries.values().chunks(queries.dim()).collect(),
            Self::Documents(_, queries) => queries.iter().collect(),
        }
    }
}

pub(crate) struct Queries<'a> {
    path: &'a Path,
    source: FileSource,
    /// Whether the rows are the vectors of one query for documents.
    is_one: bool,
}

/// Queries in memory.
#[derive(Default)]
pub(crate) struct Loaded {
    pub(crate) values: Vec<f32>,
    lengths: Vec<usize>,
}

impl Loaded {
    pub(crate) fn each(&self) -> Vec<&[f32]> {
        let mut rest = &self.values[..];
        self.lengths.iter().filter_map(|&len| rest.split_off(..len)).collect()
    }
}

impl<'a> Queries<'a> {
    pub(crate) fn new(path: &'a Path, source: FileSource, index: &AnyIndex) -> Self {
        Self { path, is_one: index.documents().is_some() && !source.files().has_whole_documents(), source }
    }

    pub(crate) fn count(&self) -> u64 {
        if self.is_one { self.source.files().rows().min(1) } else { self.source.files().rows() }
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.source.files().paths().iter().map(PathBuf::as_path)
    }

    /// Passes the first `limit` queries to `visit`, at most `size` at a time, with the number of the first.
    pub(crate) fn for_each_batch(
        &self,
        index: &AnyIndex,
        (limit, size): (u64, usize),
        mut visit: impl FnMut(u64, Batch<'_>) -> bbc::Result<()>,
    ) -> bbc::Result<()> {
        let dim = self.source.files().dim();
        let Some(index) = index.documents() else {
            return self.source.for_first_rows(limit, |first, chunk| {
                let mut batches =
                    (first..).step_by(size).zip(chunk.values().chunks(size.saturating_mul(dim)));
                batches.try_for_each(|(first, values)| {
                    visit(first, Batch::Rows(index.rows()?, Vectors::new(values, dim)?))
                })
            });
        };
        if self.is_one && self.count() > 0 {
            let all = self.source.files().read_all()?;
            return visit(0, Batch::Documents(index, Documents::new(all.values(), dim, &[all.rows()])?));
        }
        let mut done = 0;
        self.source.documents().for_each_chunk(&mut |chunk| {
            let (mut values, wanted) = (chunk.values(), (limit - done).min(chunk.len() as u64) as usize);
            for lengths in chunk.lengths()[..wanted].chunks(size) {
                let values = values.split_off(..lengths.iter().sum::<usize>() * dim).unwrap_or_default();
                visit(done, Batch::Documents(index, Documents::new(values, dim, lengths)?))?;
                done += lengths.len() as u64;
            }
            Ok(())
        })
    }

    /// Has the engine check the first `limit` queries, and passes them to `keep`.
    pub(crate) fn check(
        &self,
        index: &AnyIndex,
        limit: u64,
        mut keep: impl FnMut(Batch<'_>) -> bbc::Result<()>,
    ) -> bbc::Result<()> {
        self.for_each_batch(index, (limit, 1 << 20), |first, batch| {
            match batch {
                Batch::Rows(index, queries) => {
                    let searched = index.search_ids_batch(queries, &SearchOptions::top(0).threads(1));
                    searched.map_err(|error| self.source.restate_from(first, error))?;
                }
                Batch::Documents(index, queries) => check_document_queries(index, queries, first as usize)
                    .map_err(|error| {
                        bbc::Error::InvalidArgument(format!("{}: {error}", self.path.display()))
                    })?,
            }
            keep(batch)
        })
    }

    /// The first `limit` queries: at least one, and all fit for `index`.
    pub(crate) fn load(&self, index: &AnyIndex, limit: Option<usize>) -> Result<Loaded> {
        let (limit, mut loaded) =
            (self.count().min(limit.map_or(u64::MAX, |limit| limit as u64)), Loaded::default());
        ensure!(limit > 0, "{}: there are no queries or seeds", self.path.display());
        let reserved =
            loaded.values.try_reserve_exact((limit as usize).saturating_mul(self.source.files().dim()));
        reserved.with_context(|| self.path.display().to_string())?;
        self.check(index, limit, |batch| {
            for query in batch.each() {
                bbc_storage::internal::reserve(&mut loaded.values, query.len())?;
                loaded.values.extend_from_slice(query);
                loaded.lengths.push(query.len());
            }
            Ok(())
        })?;
        Ok(loaded)
    }
}
