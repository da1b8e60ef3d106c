//! Turns files and folders into one ordered list of files.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::quoted;
use crate::format::Format;
use crate::{Error, Result};

/// Lists the files of a set in natural order, without opening them.
pub(crate) fn list_files<P: AsRef<Path>>(paths: impl IntoIterator<Item = P>) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut seen = HashSet::new();
    for path in paths {
        let path = path.as_ref();
        let found = expand(path).map_err(|error| error.in_file(path))?;
        for file in found {
            if !seen.insert(fs::canonicalize(&file).unwrap_or_else(|_| file.clone())) {
                return Err(Error::usage("is given twice").in_file(&file));
            }
            files.push(file);
        }
    }
    if files.is_empty() {
        return Err(Error::usage("no vector file was given"));
    }
    files.sort_by(|a, b| natural_order(a, b));
    Ok(files)
}

pub(crate) fn natural_order(a: &Path, b: &Path) -> Ordering {
    natord::compare(&a.to_string_lossy(), &b.to_string_lossy()).then_with(|| a.cmp(b))
}

fn expand(path: &Path) -> Result<Vec<PathBuf>> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    walk(path, &mut HashSet::new(), &mut files)?;
    files.sort_by(|a, b| natural_order(a, b));
    check_one_set(path, &files)?;
    Ok(files)
}

fn walk(folder: &Path, visited: &mut HashSet<PathBuf>, files: &mut Vec<PathBuf>) -> Result<()> {
    // Symbolic links may form a loop.
    if !visited.insert(fs::canonicalize(folder)?) {
        return Ok(());
    }
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_ascii_lowercase();
        if ["_", ".", "readme", "license"].iter().any(|prefix| name.starts_with(prefix)) {
            continue;
        }
        let path = entry.path();
        if path.is_dir() {
            walk(&path, visited, files).map_err(|error| error.in_file(&path))?;
        } else if Format::from_name(&path).is_some() {
            files.push(path);
        }
    }
    Ok(())
}

/// The part of a published data set that a path names, such as `train` in `train-00-of-10.parquet`.
fn split_name(path: &Path) -> Option<&'static str> {
    const SPLITS: [&str; 10] = [
        "shuffle",
        "train",
        "base",
        "learn",
        "test",
        "validation",
        "query",
        "queries",
        "neighbors",
        "groundtruth",
    ];
    let name = path.to_string_lossy().to_ascii_lowercase();
    name.split(|c: char| !c.is_ascii_alphabetic())
        .filter_map(|word| SPLITS.iter().position(|&split| split == word))
        .fold(None, |found, split| if found == Some(0) { found } else { Some(split) })
        .map(|split| SPLITS[split])
}

fn check_one_set(folder: &Path, files: &[PathBuf]) -> Result<()> {
    let mut names = files.iter().map(|file| file.strip_prefix(folder).unwrap_or(file));
    let first = names.next().ok_or_else(|| Error::usage("the folder holds no vector files"))?;
    let kind = |name| (Format::from_name(name), split_name(name));
    match names.find(|name| kind(name) != kind(first)) {
        None => Ok(()),
        Some(other) => Err(Error::usage(format!(
            "the folder holds {} and {}, which do not look like parts of one set; name the files to read",
            quoted(first.as_os_str().as_encoded_bytes()),
            quoted(other.as_os_str().as_encoded_bytes()),
        ))),
    }
}
