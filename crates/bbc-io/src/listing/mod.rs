//! Turns files and folders into one ordered list of files.

mod catalogs;

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::quoted;
use crate::format::{Format, extension};
use crate::input::is_standard_input;
use crate::{Error, Result, names};

/// Words that mark a part of a data set. A file without one differs from a file with one.
const SPLITS: &str =
    "shuffle train base learn test validation valid val dev query queries neighbors groundtruth ids labels";
/// Words for what was embedded, synonyms together. They matter only against each other.
const SUBJECTS: [&str; 5] =
    ["img image images", "text txt caption captions", "audio", "user users", "item items"];

/// Lists the files of a set in natural order, without opening them, and says what the user should know of that.
pub(crate) fn list_files<P: AsRef<Path>>(
    paths: impl IntoIterator<Item = P>,
) -> Result<(Vec<PathBuf>, Vec<String>)> {
    let given: Vec<P> = paths.into_iter().collect();
    let (mut files, mut notes, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    for path in given.iter().map(AsRef::as_ref) {
        for file in expand(path).map_err(|error| error.in_file(path))? {
            if !seen.insert(fs::canonicalize(&file).unwrap_or_else(|_| file.clone())) {
                return Err(Error::usage("is given twice").in_file(&file));
            }
            files.push(file);
        }
    }
    // Whoever names one file means that file, whatever its table says.
    if !matches!(&given[..], [path] if !path.as_ref().is_dir()) {
        notes.extend(catalogs::drop_removed(&mut files)?);
    }
    files.sort_by(|a, b| natural_order(a, b));
    let first = files.first().ok_or_else(|| Error::usage("no vector file was given"))?;
    if !given.is_sorted_by(|a, b| natural_order(a.as_ref(), b.as_ref()).is_le()) {
        notes.push(format!("reading the files in natural order, from {}", first.display()));
    }
    Ok((files, notes))
}

fn natural_order(a: &Path, b: &Path) -> Ordering {
    natord::compare(&a.to_string_lossy(), &b.to_string_lossy()).then_with(|| a.cmp(b))
}

fn expand(path: &Path) -> Result<Vec<PathBuf>> {
    if path.to_string_lossy().contains("://") && !path.exists() {
        return Err(Error::usage("is a URL; only local files are read, so copy or mount it first"));
    }
    if is_standard_input(path) || !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    walk(path, &mut HashSet::new(), &mut files)?;
    // Engines write their rows as JSON or without an extension. Beside other rows, such files are settings.
    let rank = |file: &PathBuf| match (extension(file).0.as_str(), Format::from_name(file)) {
        ("json", _) => Some(1),
        ("", _) => Some(2),
        (_, format) => format.map(|_| 0),
    };
    let best = files.iter().filter_map(rank).min().ok_or_else(|| {
        let other = files
            .first()
            .map(|file| format!(", only such as {}", name_of(file.strip_prefix(path).unwrap_or(file))));
        Error::usage(format!("the folder holds no vector files{}", other.unwrap_or_default()))
    })?;
    files.retain(|file| rank(file) == Some(best));
    files.sort_by(|a, b| natural_order(a, b));
    check_one_set(path, &files)?;
    Ok(files)
}

fn walk(folder: &Path, visited: &mut HashSet<PathBuf>, files: &mut Vec<PathBuf>) -> Result<()> {
    // Symbolic links may form a loop.
    if !visited.insert(fs::canonicalize(folder)?) {
        return Ok(());
    }
    if let Some(listed) = catalogs::listed_files(folder)? {
        files.extend(listed);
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
        } else {
            files.push(path);
        }
    }
    Ok(())
}

fn name_of(path: &Path) -> String {
    quoted(path.as_os_str().as_encoded_bytes())
}

/// The words of a path, less its extension and the values of partitions such as `topic=test prep`.
fn telling_words(path: &Path) -> Vec<String> {
    let path = path.to_string_lossy();
    let parts = path.split(std::path::is_separator).map(|part| match part.split_once('=') {
        Some((key, value)) => {
            if ["split", "set", "subset", "modality"].contains(&key) {
                value
            } else {
                ""
            }
        }
        None => part.split_once(".txt").map_or(part, |(stem, _)| stem),
    });
    parts.flat_map(names::words).collect()
}

fn check_one_set(folder: &Path, files: &[PathBuf]) -> Result<()> {
    let (mut first, mut first_with_subject) = (None, None);
    for name in files.iter().map(|file| file.strip_prefix(folder).unwrap_or(file)) {
        let words = telling_words(name);
        let has = |word: &str| words.iter().any(|own| own == word);
        let kind = (Format::from_name(name), SPLITS.split(' ').filter(|word| has(word)).collect::<Vec<_>>());
        let subject = SUBJECTS.map(|synonyms| synonyms.split(' ').any(has));
        let (other, expected) = first.get_or_insert((name, kind.clone()));
        let mut rival = (kind != *expected).then_some(*other);
        if subject.contains(&true) {
            let (other, expected) = *first_with_subject.get_or_insert((name, subject));
            rival = rival.or((subject != expected).then_some(other));
        }
        if let Some(other) = rival {
            return Err(Error::usage(format!(
                "the folder holds {} and {}, which do not look like parts of one set; name the files to read",
                name_of(other),
                name_of(name),
            )));
        }
    }
    Ok(())
}
