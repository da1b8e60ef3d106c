//! Folders that say themselves which of their files count: Delta tables and saved Hugging Face data sets.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::BufReader;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::input::Input;
use crate::{Error, Result};

const DELTA_LOG: &str = "_delta_log";

fn needs_export(what: &str) -> Error {
    Error::usage(format!("is {what}, whose files may hold deleted rows; export its rows as plain Parquet"))
}

fn json_values(path: &Path) -> Result<impl Iterator<Item = serde_json::Result<Value>> + use<>> {
    Ok(serde_json::Deserializer::from_reader(BufReader::new(File::open(Input::file(path)?.path)?))
        .into_iter())
}

/// The files that `datasets.save_to_disk` has listed, which leaves out its caches.
pub(super) fn listed_files(folder: &Path) -> Result<Option<Vec<PathBuf>>> {
    let is_iceberg = |entry: fs::DirEntry| entry.file_name().to_string_lossy().ends_with(".metadata.json");
    if fs::read_dir(folder.join("metadata")).is_ok_and(|entries| entries.flatten().any(is_iceberg)) {
        return Err(needs_export("an Iceberg table"));
    }
    if folder.join(".hoodie").is_dir() {
        return Err(needs_export("a Hudi table"));
    }
    let state = json_values(&folder.join("state.json")).ok().and_then(|mut values| values.next()?.ok());
    let files = state.as_ref().and_then(|state| state["_data_files"].as_array());
    Ok(files
        .and_then(|files| files.iter().map(|file| Some(folder.join(file["filename"].as_str()?))).collect()))
}

/// Drops the files that lie in a Delta table but are not part of it, and says so.
pub(super) fn drop_removed(files: &mut Vec<PathBuf>) -> Result<Option<String>> {
    let (mut tables, mut kept) = (HashMap::new(), Vec::new());
    for file in &*files {
        let folder = std::path::absolute(file)?.parent().and_then(|folder| fs::canonicalize(folder).ok());
        let path = folder.unwrap_or_default().join(file.file_name().unwrap_or_default());
        let Some(table) = path.ancestors().skip(1).find(|folder| folder.join(DELTA_LOG).is_dir()) else {
            kept.push(file.clone());
            continue;
        };
        if !tables.contains_key(table) {
            tables.insert(table.to_owned(), current_files(table).map_err(|error| error.in_file(table))?);
        }
        kept.extend(tables[table].contains(&path).then(|| file.clone()));
    }
    let dropped = std::mem::replace(files, kept).len() - files.len();
    Ok((dropped > 0)
        .then(|| format!("left out {dropped} file(s) that are no longer part of their Delta table")))
}

/// Replays the log from its start.
fn current_files(table: &Path) -> Result<HashSet<PathBuf>> {
    let mut commits = Vec::new();
    for entry in fs::read_dir(table.join(DELTA_LOG))? {
        let path = entry?.path();
        let version =
            path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json")?.parse::<usize>().ok());
        commits.extend(version.map(|version| (version, path)));
    }
    commits.sort();
    if commits.last().is_none_or(|(version, _)| *version != commits.len() - 1) {
        return Err(needs_export("a Delta table without the start of its log"));
    }
    let mut current = HashMap::new();
    for (_, commit) in commits {
        let mut added = Vec::new();
        for action in json_values(&commit)? {
            let action = action.map_err(|error| Error::damaged("a Delta log", error).in_file(&commit))?;
            let path =
                |kind| {
                    Some(table.join(
                        &*percent_decode_str(action[kind as &str]["path"].as_str()?).decode_utf8_lossy(),
                    ))
                };
            path("remove").map(|path| current.remove(&path));
            added.extend(path("add").map(|path| (path, action["add"]["deletionVector"].is_null())));
        }
        current.extend(added);
    }
    if current.values().any(|is_whole| !is_whole) {
        return Err(needs_export("a Delta table with deletion vectors"));
    }
    if let Some(lost) = current.keys().filter(|path| !path.exists()).min() {
        return Err(Error::format(format!("is a Delta table that lacks its file {}", lost.display())));
    }
    Ok(current.into_keys().collect())
}
