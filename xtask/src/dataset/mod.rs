//! `cargo xtask dataset`: every data set becomes a folder with `base.npy` and `query.npy`.

mod big_ann;
mod catalogue;
mod download;
mod get;
mod response;
#[cfg(test)]
mod test_server;

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{DecimalBytes, HumanCount};

use crate::args::split_option;
use catalogue::Catalogue;

pub(crate) const BASE: &str = "base.npy";
pub(crate) const QUERY: &str = "query.npy";

pub(crate) fn run(args: &[&str]) -> Result<()> {
    let (rows, others) = split_option(args, "--rows")?;
    match (&others[..], rows) {
        (["list"], None) => list(),
        (["get", name], _) => {
            let catalogue = Catalogue::load()?;
            let dataset = catalogue.find(name)?;
            let rows = rows.map_or(Ok(dataset.rows), parse_rows)?;
            println!("{}", get::get(&catalogue, dataset, rows, &home()?)?.display());
            Ok(())
        }
        _ => bail!("expected `dataset list` or `dataset get NAME [--rows N]`"),
    }
}

fn parse_rows(text: &str) -> Result<u64> {
    text.replace(['_', ','], "")
        .parse()
        .ok()
        .with_context(|| format!("--rows takes a whole number, not `{text}`"))
}

fn list() -> Result<()> {
    let home = home()?;
    let mut table = format!(
        "{:<28}{:>12}{:>6}  {:<7}{:>10}  {:<6}about",
        "name", "rows", "dim", "metric", "size", "here"
    );
    for dataset in &Catalogue::load()?.datasets {
        table += &format!(
            "\n{:<28}{:>12}{:>6}  {:<7}{:>10}  {:<6}{}",
            dataset.name,
            HumanCount(dataset.rows).to_string(),
            dataset.dim,
            dataset.metric.name(),
            DecimalBytes(dataset.bytes(dataset.rows)).to_string(),
            if is_complete(&home.join(&dataset.name)) { "yes" } else { "no" },
            dataset.about,
        );
    }
    println!("{table}");
    Ok(())
}

/// The folder that holds all data sets.
pub(crate) fn home() -> Result<PathBuf> {
    match env::var_os("BBC_DATA").filter(|folder| !folder.is_empty()) {
        Some(folder) => Ok(folder.into()),
        None => Ok(env::home_dir().context("there is no home folder: set BBC_DATA")?.join(".cache/bbc-data")),
    }
}

/// Files get these names only once they are whole, so their presence is enough.
pub(crate) fn is_complete(folder: &Path) -> bool {
    [BASE, QUERY].iter().all(|name| folder.join(name).is_file())
}

/// The folder meant by a catalogue name, a path, or the name of a folder beside the other data sets.
pub(crate) fn locate(name: &str) -> Result<PathBuf> {
    let kept = home()?.join(name);
    if Catalogue::load()?.find(name).is_ok() {
        ensure!(is_complete(&kept), "{name} is not here yet: run `cargo xtask dataset get {name}`");
        return Ok(kept);
    }
    [PathBuf::from(name), kept].into_iter().find(|folder| folder.is_dir()).with_context(|| {
        format!("`{name}` is neither a folder nor a data set: see `cargo xtask dataset list`")
    })
}
