//! Mining and duplicates.

use bbc::internal::AnyIndex;
use bbc::{DuplicateOptions, MineOptions};
use numpy::PyArray1;
use pyo3::prelude::*;

use crate::arrays::{Flat, Floats, vectors};
use crate::call::Report;
use crate::errors::Result;
use crate::ids::{Names, PyIds, PyNames};
use crate::index::{Found, Index, found};
use crate::request::{Scope, scoped};

/// The ids, the scores and the seeds.
pub(crate) type Mined<'py> = (Flat<'py, i64>, Flat<'py, f32>, Flat<'py, i64>);
/// The ids and then the originals, and the scores.
type Duplicates<'py> = (Flat<'py, i64>, Flat<'py, f32>);
/// n, the order, the negatives and the bound of a distinct result.
type Wanted<'py> = (usize, String, Option<Floats<'py>>, Option<f32>);

pub(crate) fn mined(py: Python<'_>, mined: bbc::Mined) -> Mined<'_> {
    let (ids, scores, seeds) = mined.into_parts();
    let seeds = seeds.into_iter().map(|seed| seed as i64).collect();
    (PyArray1::from_vec(py, ids), PyArray1::from_vec(py, scores), PyArray1::from_vec(py, seeds))
}

fn options((n, by, avoid, distinct): &Wanted<'_>, scope: &Scope) -> Result<MineOptions> {
    let options = scoped!(MineOptions::top(*n).by(by.parse()?).distinct(*distinct), scope);
    Ok(avoid.as_ref().map(vectors).transpose()?.into_iter().fold(options, MineOptions::avoid))
}

/// Runs `work` where Ctrl-C can stop it.
fn run<T: Send>(
    (py, index): (Python<'_>, &Index),
    (scope, report): (&Scope, Report),
    work: impl Fn(&AnyIndex, &bbc::Progress) -> Result<T> + Sync,
) -> Result<T> {
    index.shared.read(
        py,
        report,
        |_| false,
        |index, call| scope.check_kinds(index).and_then(|()| work(index, &call.progress)),
    )
}

#[pyfunction]
pub(crate) fn mine<'py>(
    py: Python<'py>,
    index: &Index,
    seeds: Floats<'_>,
    wanted: Wanted<'_>,
    scope: &Scope,
    report: Report,
) -> Result<(Mined<'py>, PyNames<'py>)> {
    let (seeds, options) = (vectors(&seeds)?, options(&wanted, scope)?);
    let (rows, names) = run((py, index), (scope, report), |index, progress| {
        let rows = index.rows()?.mine(seeds, &options.clone().progress(progress))?;
        Names::of(index, [rows.ids()], false).map(|names| (rows, names))
    })?;
    Ok((mined(py, rows), Names::into_py(names, py)?))
}

/// For each seed, the best n rows of a shard that count for it.
#[pyfunction]
pub(crate) fn search_seeds<'py>(
    py: Python<'py>,
    index: &Index,
    seeds: Floats<'_>,
    wanted: Wanted<'_>,
    scope: &Scope,
) -> Result<Vec<Found<'py>>> {
    let (seeds, options) = (vectors(&seeds)?, options(&wanted, scope)?);
    let results = run((py, index), (scope, None), |index, progress| {
        Ok(bbc::internal::search_seeds(index.rows()?, seeds, &options.clone().progress(progress))?)
    })?;
    results.into_iter().map(|neighbors| found(py, neighbors, &[])).collect()
}

#[pyfunction]
pub(crate) fn duplicates<'py>(
    py: Python<'py>,
    index: &Index,
    bound: f32,
    order: PyIds<'_>,
    scope: &Scope,
    report: Report,
) -> Result<(Duplicates<'py>, PyNames<'py>)> {
    let (order, options) = (order.borrow()?, scoped!(DuplicateOptions::within(bound), scope));
    let (ids, scores, names) = run((py, index), (scope, report), |index, progress| {
        let options = options.clone().order(&order.numbers(index)?).progress(progress);
        let (mut ids, originals, scores) = index.rows()?.duplicates(&options)?.into_parts();
        bbc_storage::internal::reserve(&mut ids, originals.len())?;
        ids.extend(originals);
        Names::of(index, [&ids[..]], true).map(|names| (ids, scores, names))
    })?;
    Ok(((PyArray1::from_vec(py, ids), PyArray1::from_vec(py, scores)), Names::into_py(names, py)?))
}
