//! From a catalogue entry to a finished folder.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::big_ann::BigAnn;
use super::catalogue::{Catalogue, Dataset, Metric, Source};
use super::download::{Downloader, Remote, check_sha256};
use super::{BASE, QUERY, is_complete};
use crate::process::{Run, root};
use crate::python::Environment;

/// Returns the folder under `home` with the first `rows` rows of `dataset`, filling it if need be.
pub(super) fn get(catalogue: &Catalogue, dataset: &Dataset, rows: u64, home: &Path) -> Result<PathBuf> {
    Getter { catalogue, dataset, home, downloader: Downloader::new() }.get(rows)
}

struct Getter<'a> {
    catalogue: &'a Catalogue,
    dataset: &'a Dataset,
    home: &'a Path,
    downloader: Downloader,
}

impl Getter<'_> {
    fn get(&self, rows: u64) -> Result<PathBuf> {
        let (name, max_rows) = (&self.dataset.name, self.dataset.max_rows());
        ensure!((1..=max_rows).contains(&rows), "{name} can have from 1 to {max_rows} rows, not {rows}");
        let folder = self.folder(rows);
        if !is_complete(&folder) {
            let _lock = self.lock()?;
            self.fill(rows)?;
        }
        Ok(folder)
    }

    fn folder(&self, rows: u64) -> PathBuf {
        self.home.join(self.dataset.folder_name(rows))
    }

    /// Source files and unfinished work, shared by all row counts of the data set.
    fn downloads(&self) -> PathBuf {
        self.home.join("downloads").join(&self.dataset.name)
    }

    /// Two commands that appended to one partial file would ruin it.
    fn lock(&self) -> Result<File> {
        let downloads = self.downloads();
        fs::create_dir_all(&downloads).with_context(|| format!("cannot create {}", downloads.display()))?;
        let lock = File::create(downloads.join("lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(lock),
            Err(TryLockError::WouldBlock) => bail!("another command is getting {}", self.dataset.name),
            Err(TryLockError::Error(error)) => Err(error).context("cannot lock the download folder"),
        }
    }

    /// Writes both files in a staging folder, and moves them into place once they are whole.
    fn fill(&self, rows: u64) -> Result<()> {
        let staging = self.downloads().join(self.dataset.folder_name(rows));
        fs::create_dir_all(&staging)?;
        self.stage(rows, &staging)?;
        let folder = self.folder(rows);
        fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        for name in [QUERY, BASE] {
            File::options().write(true).open(staging.join(name))?.sync_all()?;
            fs::rename(staging.join(name), folder.join(name))?;
        }
        Ok(fs::remove_dir_all(staging)?)
    }

    fn stage(&self, rows: u64, staging: &Path) -> Result<()> {
        let dataset = self.dataset;
        match &dataset.source {
            Source::Made { packages } if rows == dataset.rows => {
                let packages: Vec<&str> = packages.iter().map(String::as_str).collect();
                let mut maker = Environment::prepare("datasets", &packages)?.python();
                // The maker adds the data set's name to the folder, which gives `staging`.
                maker
                    .arg(root().join("datasets/make_datasets.py"))
                    .arg(&dataset.name)
                    .arg(self.downloads())
                    .run()
            }
            Source::Made { .. } => {
                let whole = self.folder(dataset.rows);
                if !is_complete(&whole) {
                    self.fill(dataset.rows)?;
                }
                self.convert("npy", rows, staging)?.arg(whole).run()
            }
            Source::BigAnn { host, base, query } => {
                for (file, rows, name) in [(query, query.rows.into(), QUERY), (base, rows, BASE)] {
                    let url = self.catalogue.url(host, &file.file)?;
                    let source = BigAnn { url, rows: file.rows, dim: dataset.dim };
                    source.save_prefix(&self.downloader, rows, &staging.join(name))?;
                }
                Ok(())
            }
            Source::Hdf5 { host, file, bytes, sha256 } => {
                let path = self.download(host, file, Some(*bytes), |path| check_sha256(path, sha256))?;
                self.convert("hdf5", rows, staging)?.arg(path).run()
            }
            Source::Parquet { host, files, parts, column, queries, .. } => {
                let python = converter_environment()?;
                let count = |path: &Path| Ok(converter(&python, "count").arg(path).read()?.trim().parse()?);
                let paths = self.download_parts(host, files, *parts, rows + queries, count)?;
                let mut convert = self.convert("parquet", rows, staging)?;
                convert.args(paths).args(["--column", column, "--queries", &queries.to_string()]).run()
            }
        }
    }

    fn download(
        &self,
        host: &str,
        file: &str,
        size: Option<u64>,
        check: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let path = self.downloads().join(file.replace(['/', '\\'], "-"));
        let url = self.catalogue.url(host, file)?;
        self.downloader.save(&Remote { url: &url, size, range: None }, &[], &path, check)?;
        Ok(path)
    }

    /// Downloads parts until they hold `rows` rows. A part whose rows cannot be counted is damaged.
    fn download_parts(
        &self,
        host: &str,
        pattern: &str,
        parts: u32,
        rows: u64,
        count: impl Fn(&Path) -> Result<u64>,
    ) -> Result<Vec<PathBuf>> {
        let (mut paths, mut held) = (Vec::new(), 0);
        for part in 0..parts {
            let file = pattern.replace("{part}", &format!("{part:02}"));
            let path = self.download(host, &file, None, |path| count(path).map(drop))?;
            held += count(&path)?;
            paths.push(path);
            if held >= rows {
                return Ok(paths);
            }
        }
        bail!("the {parts} parts of {} hold only {held} of the {rows} rows needed", self.dataset.name)
    }

    /// The command that writes `rows` rows to `staging`, still without its source files.
    fn convert(&self, format: &str, rows: u64, staging: &Path) -> Result<Command> {
        let mut command = converter(&converter_environment()?, format);
        command.arg("--out").arg(staging);
        command.args(["--rows", &rows.to_string(), "--dim", &self.dataset.dim.to_string()]);
        command.args((self.dataset.metric == Metric::Cosine).then_some("--unit"));
        Ok(command)
    }
}

fn converter_environment() -> Result<Environment> {
    Environment::prepare("datasets", &["numpy", "h5py", "pyarrow"])
}

fn converter(environment: &Environment, action: &str) -> Command {
    let mut command = environment.python();
    command.arg(root().join("datasets/convert.py")).arg(action);
    command
}

#[cfg(test)]
mod tests;
