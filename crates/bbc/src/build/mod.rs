//! From a source of vectors to an index, in three passes: survey, assign, encode.

mod cluster;
mod encode;
mod passes;
mod sketch;
mod survey;

use std::fs::File;
use std::path::Path;

use bbc_ivf::Assigner;
use bbc_ivf::internal::{ListId, Means, approximate_assigner};
use bbc_quant::internal::{Codec, train_pq, training_rows};
use bbc_simd::internal::Measure;
use bbc_storage::internal::{PAGE, Replacement, RowStore, RowsMut, Slot, SlotSet, check_room, folder_of};
pub(crate) use cluster::{Clusters, train_centroids};
pub(crate) use encode::{Batch, Placement};
pub(crate) use passes::{PIECE_VALUES, Passes};
pub(crate) use sketch::sketch_lists;
pub use survey::check_distinct;

use crate::api::{
    BuildOptions, Error, Metric, Quantizer, Result, Store, VectorSource, check_dim, simd_backend,
};
use crate::data::{Data, History, Lists, Settings, Space};
use crate::file::finish_file;
use crate::threads::Workers;

/// About the most that clustering and assigning allocate for each value of the centroids.
pub(crate) const WORKING_BYTES_PER_CENTROID_VALUE: usize = 32;

pub(crate) fn build(source: &dyn VectorSource, options: &BuildOptions) -> Result<Data> {
    build_new(source, options, None)
}

pub(crate) fn build_file(source: &dyn VectorSource, path: &Path, options: &BuildOptions) -> Result<Data> {
    let write = || {
        let replacement = Replacement::new(path)?;
        let mut data = build_new(source, options, Some((replacement.file(), &folder_of(path)?)))?;
        finish_file(&mut data, (path, replacement), &options.work)?;
        Ok(data)
    };
    write().map_err(|error: Error| error.in_file(path))
}

fn build_new(
    source: &dyn VectorSource,
    options: &BuildOptions,
    file: Option<(&File, &Path)>,
) -> Result<Data> {
    let settings = settings(source.dim(), options, Metric::L2)?;
    if settings.store == Store::FourBit {
        return Err(Error::invalid("store 4bit is only for documents; choose from f32, f16, none"));
    }
    let workers = Workers::new(&options.work, usize::MAX)?;
    build_from(&Passes::of_input(source, settings, &workers), file)
}

/// The settings that `options` ask for, with this `metric` unless they name one.
pub(crate) fn settings(dim: usize, options: &BuildOptions, metric: Metric) -> Result<Settings> {
    simd_backend()?;
    check_dim(dim)?;
    if options.nlist == Some(0) {
        return Err(Error::invalid("nlist must be at least 1"));
    }
    let BuildOptions { quantizer, store, nlist, seed, .. } = *options;
    Ok(Settings { dim, metric: options.metric.unwrap_or(metric), quantizer, store, nlist, seed })
}

/// Its rows lie in `file` if there is one, which comes with its folder.
pub(crate) fn build_from(passes: &Passes<'_>, file: Option<(&File, &Path)>) -> Result<Data> {
    let (settings, workers) = (passes.settings, passes.workers);
    let survey = survey::survey(passes, file.map(|(_, folder)| folder))?;
    let check_working_room = || check_room(working_bytes(&settings, survey.lists, survey.rows));
    check_working_room()?;
    let centroids = train_centroids(&survey.sample, &settings, survey.lists, workers)?;
    let assigner = workers.run(|| approximate_assigner(&centroids, settings.dim, &survey.sample));
    let origin = match settings.measure() {
        Measure::SquaredDistance => Means::of(&survey.sample, settings.dim),
        Measure::NegatedDot => vec![0.0; settings.dim],
    };
    let codec = train_codec(survey.sample, &centroids, &assigner, passes)?;
    let space = Space::new(settings, survey.encoding, origin, codec);

    let mut clusters = Clusters::new(&centroids, settings.dim);
    passes.run("assigning", Some(survey.rows), |rows| {
        workers.run(|| clusters.add(rows.values(), &assigner));
        Ok(())
    })?;
    let mut lists = Lists::with_capacity(&space, centroids.len() / settings.dim);
    let (assigned, counts) = clusters.into_lists(&space, &mut lists, ListId(0));
    lists.pack(counts.iter().copied());

    let rows = RowStore::create(space.widths(), survey.rows, file.map(|(file, _)| file), |image| {
        check_working_room()?;
        let ranges = space.widths().ranges(survey.rows, PAGE);
        let mut out = RowsMut::new(image, ranges, space.widths(), 0);
        let mut free: Vec<_> = lists.iter().map(|list| list.extents[0].clone()).collect();
        let mut assigned = assigned.iter();
        passes
            .run("encoding", Some(survey.rows), |piece| {
                let (rows, ids) = (piece.values(), piece.ids().unwrap_or_default());
                let place = |(row, &list): (usize, &ListId)| {
                    Some(Placement { slot: Slot(free[list.index()].next()?), list, row })
                };
                let placements = (0..ids.len()).zip(&mut assigned).filter_map(place).collect();
                workers
                    .run(|| Batch { space: &space, lists: &lists, rows, ids }.encode(placements, &mut out));
                Ok(())
            })
            .map(drop)
    })?;

    let history =
        History { highest_id: survey.highest_id, clustered_rows: survey.rows as u64, ..History::default() };
    let mut data = Data::new(space, lists, (rows, SlotSet::packed(counts)), history);
    data.text_ids = survey.text_ids;
    let all: Vec<_> = data.lists.ids().collect();
    sketch_lists(&mut data, &all, workers)?;
    Ok(data)
}

/// About the most that a build allocates beside its sample and its columns, in places that would abort without it.
fn working_bytes(settings: &Settings, lists: usize, rows: usize) -> usize {
    const PER_ROW: usize = 12;
    /// For each value of the piece that is being handled.
    const PER_VALUE: usize = 8;
    WORKING_BYTES_PER_CENTROID_VALUE * lists * settings.dim
        + PER_ROW * rows
        + PER_VALUE * (rows * settings.dim).min(PIECE_VALUES)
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
    // The residuals, and two rotated copies of them.
    check_room(3 * size_of::<f32>() * sample.len().min(training_rows(dim) * dim))?;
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
