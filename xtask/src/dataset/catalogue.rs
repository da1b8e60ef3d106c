//! The list of data sets, read from `datasets/catalogue.toml`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;

use crate::process::root;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Catalogue {
    #[serde(default)]
    hosts: BTreeMap<String, String>,
    #[serde(rename = "dataset")]
    pub(super) datasets: Vec<Dataset>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Dataset {
    pub(super) name: String,
    pub(super) about: String,
    /// The rows taken when `--rows` is not given.
    pub(super) rows: u64,
    pub(super) dim: u32,
    pub(super) metric: Metric,
    pub(super) source: Source,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Metric {
    L2,
    Ip,
    Cosine,
}

#[derive(Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
pub(super) enum Source {
    /// Made by `datasets/make_datasets.py`, which needs these Python packages.
    Made { packages: Vec<String> },
    /// Two float32 files in the layout of big-ann-benchmarks.
    BigAnn { host: String, base: BigAnnFile, query: BigAnnFile },
    /// One file in the layout of ann-benchmarks.
    Hdf5 { host: String, file: String, bytes: u64, sha256: String },
    /// Numbered Parquet files, of whose rows `queries` are held out.
    Parquet { host: String, files: String, parts: u32, total_rows: u64, column: String, queries: u64 },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BigAnnFile {
    pub(super) file: String,
    /// The rows of the whole file, as its header gives them.
    pub(super) rows: u32,
}

impl Catalogue {
    /// Reads the file named by `BBC_CATALOGUE`, or else the project's own.
    pub(super) fn load() -> Result<Self> {
        let path = env::var_os("BBC_CATALOGUE").map_or(root().join("datasets/catalogue.toml"), PathBuf::from);
        let read = || Self::parse(&fs::read_to_string(&path)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        toml::from_str(text).map_err(|error| {
            let start = error.span().map_or(0, |span| span.start);
            let line = text.bytes().take(start).filter(|&byte| byte == b'\n').count() + 1;
            anyhow!("line {line}: {}", error.message())
        })
    }

    pub(super) fn find(&self, name: &str) -> Result<&Dataset> {
        let found = self.datasets.iter().find(|dataset| dataset.name == name);
        found.with_context(|| format!("there is no data set `{name}`: see `cargo xtask dataset list`"))
    }

    /// The address of `file`, on the mirror named by `BBC_HOST_<HOST>` if there is one.
    pub(super) fn url(&self, host: &str, file: &str) -> Result<String> {
        let mirror = env::var(format!("BBC_HOST_{}", host.to_uppercase())).ok();
        let prefix = mirror.as_ref().or(self.hosts.get(host));
        let prefix = prefix.with_context(|| format!("the catalogue has no host `{host}`"))?;
        Ok(format!("{}/{file}", prefix.trim_end_matches('/')))
    }
}

impl Dataset {
    /// The most rows that the source can give.
    pub(super) fn max_rows(&self) -> u64 {
        match &self.source {
            Source::Made { .. } | Source::Hdf5 { .. } => self.rows,
            Source::BigAnn { base, .. } => base.rows.into(),
            Source::Parquet { total_rows, queries, .. } => total_rows.saturating_sub(*queries),
        }
    }

    /// The size of `rows` rows as float32.
    pub(super) fn bytes(&self, rows: u64) -> u64 {
        rows.saturating_mul(4 * u64::from(self.dim))
    }

    /// Each row count has a folder of its own, because cached ground truth holds for one count only.
    pub(super) fn folder_name(&self, rows: u64) -> String {
        if rows == self.rows { self.name.clone() } else { format!("{}-{rows}", self.name) }
    }
}

impl Metric {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::L2 => "l2",
            Self::Ip => "ip",
            Self::Cosine => "cosine",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_projects_catalogue_is_consistent_and_documented() {
        let catalogue = Catalogue::parse(include_str!("../../../datasets/catalogue.toml")).unwrap();
        let docs = include_str!("../../../docs/datasets.md");
        for dataset in &catalogue.datasets {
            let name = &dataset.name;
            assert!(std::ptr::eq(catalogue.find(name).unwrap(), dataset), "{name} is listed twice");
            assert!(dataset.rows <= dataset.max_rows(), "{name} asks for more rows than its source has");
            assert!(docs.contains(&format!("`{name}`")), "add {name} to docs/datasets.md");
            match &dataset.source {
                Source::Made { .. } => {}
                Source::BigAnn { host, .. } | Source::Hdf5 { host, .. } | Source::Parquet { host, .. } => {
                    assert!(catalogue.hosts.contains_key(host), "{name} has an unknown host");
                }
            }
        }
    }

    #[test]
    fn a_mistake_is_reported_with_its_line() {
        let error = Catalogue::parse("[hosts]\na = 'x'\nb = 3\n").err().unwrap().to_string();
        assert!(error.starts_with("line 3: ") && !error.contains('\n'), "{error}");
    }
}
