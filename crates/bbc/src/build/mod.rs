//! From a source of vectors to an index, in three passes: survey, assign, encode.

mod cluster;
mod encode;
mod passes;
mod sketch;
mod survey;

use std::fs::File;
use std::path::Path;

pub(crate) use cluster::{Clusters, train_centroids};
pub(crate) use encode::{Batch, Job};
pub(crate) use passes::Passes;
pub(crate) use survey::check_distinct;

use bbc_ivf::Assigner;
use bbc_ivf::internal::Means;
use bbc_quant::internal::{Codec, train_pq, training_rows};
use bbc_simd::internal::Measure;

use crate::file::Replacement;
use crate::index::History;
use crate::lists::Lists;
use crate::memory::{Image, allocate, map_new_file};
use crate::rows::{Column, PAGE, RowStore, RowsMut, Widths};
use crate::space::{Settings, Space};
use crate::threads::Workers;
use crate::vectors::check_dim;
use crate::{BuildOptions, Error, Index, Quantizer, Result, VectorSource};

impl Index {
    /// Builds an index in memory, and calibrates it on its own rows. The source may have no rows at all.
    ///
    /// # Errors
    /// If a value is not finite or larger than 1e15, an id is repeated, or an option is out of range.
    pub fn build(source: &dyn VectorSource, options: &BuildOptions) -> Result<Self> {
        build_new(source, options, None)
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
        let path = path.as_ref();
        let write = || {
            let replacement = Replacement::new(path)?;
            let mut index = build_new(source, options, Some(replacement.file()))?;
            index.finish_file(replacement.file(), &options.work.progress)?;
            index.home = Some(replacement.commit(&options.work.progress)?);
            Ok(index)
        };
        write().map_err(|error: Error| error.in_file(path))
    }
}

fn build_new(source: &dyn VectorSource, options: &BuildOptions, file: Option<&File>) -> Result<Index> {
    crate::simd_backend()?;
    check_dim(source.dim())?;
    if options.nlist == Some(0) {
        return Err(Error::invalid("nlist must be at least 1"));
    }
    let BuildOptions { metric, quantizer, store, nlist, seed, .. } = *options;
    let settings = Settings { dim: source.dim(), metric, quantizer, store, nlist, seed };
    let workers = Workers::new(&options.work, usize::MAX)?;
    let mut index = build(&Passes::of_input(source, settings, &workers), file)?;
    index.recalibrate(Vec::new(), &options.work)?;
    Ok(index)
}

/// An index without a calibration, whose rows lie in `file` if there is one.
pub(crate) fn build(passes: &Passes<'_>, file: Option<&File>) -> Result<Index> {
    let (settings, workers) = (passes.settings, passes.workers);
    let survey = survey::survey(passes)?;
    let centroids = train_centroids(&survey.sample, &settings, survey.lists, workers)?;
    let assigner = Assigner::new(&centroids, settings.dim);
    let origin = match settings.measure() {
        Measure::SquaredDistance => Means::of(&survey.sample, settings.dim),
        Measure::NegatedDot => vec![0.0; settings.dim],
    };
    let codec = train_codec(survey.sample, &centroids, &assigner, passes)?;
    let space = Space::new(settings, survey.encoding, origin, codec);

    let mut clusters = Clusters::new(&centroids, settings.dim);
    passes.run("assigning", Some(survey.rows), |rows, _| {
        workers.run(|| clusters.add(rows, &assigner));
        Ok(())
    })?;
    let mut lists = Lists::with_capacity(&space, centroids.len() / settings.dim);
    let (assigned, counts) = clusters.into_lists(&space, &mut lists, 0);
    lists.pack(counts);

    let rows = new_rows(space.widths(), survey.rows, file, |image| {
        let ranges = space.widths().ranges(survey.rows, PAGE);
        let mut out = RowsMut::new(image, ranges, space.widths(), 0);
        let mut free: Vec<_> = lists.iter().map(|list| list.extents[0].clone()).collect();
        let mut assigned = assigned.iter();
        passes.run("encoding", Some(survey.rows), |rows, ids| {
            let job =
                |(row, &list): (usize, &u32)| Some(Job { slot: free[list as usize].next()?, list, row });
            let jobs = (0..ids.len()).zip(&mut assigned).filter_map(job).collect();
            workers.run(|| Batch { space: &space, lists: &lists, rows, ids }.encode(jobs, &mut out));
            Ok(())
        })?;
        Ok(())
    })?;

    let history =
        History { highest_id: survey.highest_id, clustered_rows: survey.rows as u64, ..History::default() };
    let mut index = Index::new(space, lists, rows, history);
    index.sketch_lists(&(0..index.nlist()).collect::<Vec<_>>(), workers)?;
    Ok(index)
}

/// The columns of `rows` rows, in `file` or else in memory. `fill` writes them into the image of an index file.
pub(crate) fn new_rows(
    widths: Widths,
    rows: usize,
    file: Option<&File>,
    fill: impl FnOnce(&mut [u8]) -> Result<()>,
) -> Result<RowStore> {
    let ranges = widths.ranges(rows, PAGE);
    let bytes = ranges[Column::Ids as usize].end;
    let mut memory = file.map_or_else(|| allocate(bytes), |file| map_new_file(file, bytes))?;
    fill(&mut memory)?;
    let image = file.map_or(Ok(Image::Owned(memory)), Image::map)?;
    Ok(RowStore::new(image, ranges, widths, rows))
}

fn train_codec(
    sample: Vec<f32>,
    centroids: &[f32],
    assigner: &Assigner,
    passes: &Passes<'_>,
) -> Result<Codec> {
    let (Settings { dim, seed, quantizer, .. }, workers) = (passes.settings, passes.workers);
    if quantizer == Quantizer::RaBitQ {
        return Ok(Codec::rabitq(dim, seed));
    }
    workers.progress.begin("training", 0);
    let stride = (sample.len() / dim).div_ceil(training_rows(dim)).max(1);
    let mut residuals: Vec<f32> = sample.chunks_exact(dim).step_by(stride).flatten().copied().collect();
    drop(sample);
    let lists = workers.run(|| assigner.assign(&residuals));
    for (row, list) in residuals.chunks_exact_mut(dim).zip(lists) {
        row.iter_mut()
            .zip(&centroids[list as usize * dim..])
            .for_each(|(value, centroid)| *value -= centroid);
    }
    train_pq(&residuals, dim, seed, || workers.progress.check())
}
