//! Fixtures and scratch files for the tests.

use std::fs;
use std::path::{Path, PathBuf};

use bbc_io::{Error, ErrorKind, LoadedVectors, ReadOptions, Result, VectorFiles};

pub(crate) fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

pub(crate) fn fixtures(folder: &str) -> Vec<PathBuf> {
    let files: Vec<_> = fs::read_dir(fixture(folder)).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    files
}

/// The six rows of four values that `fixtures/make.py` saves.
pub(crate) fn matrix() -> Vec<f32> {
    (0..24).map(|index| (index - 9) as f32 / 8.0).collect()
}

pub(crate) fn read_with(path: impl AsRef<Path>, options: &ReadOptions) -> Result<LoadedVectors> {
    VectorFiles::open([path], options)?.read_all()
}

pub(crate) fn read(path: impl AsRef<Path>) -> Result<LoadedVectors> {
    read_with(path, &ReadOptions::new())
}

#[track_caller]
pub(crate) fn assert_refused<T: std::fmt::Debug>(result: Result<T>, kind: ErrorKind, words: &str) -> Error {
    let error = result.expect_err(words);
    assert!(error.to_string().contains(words), "{error}\nlacks: {words}");
    assert_eq!(error.kind(), kind, "{error}");
    error
}

pub(crate) struct Scratch(tempfile::TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    pub(crate) fn file_count(&self) -> usize {
        fs::read_dir(&self.0).unwrap().count()
    }
}

/// A `.npy` file with any header.
pub(crate) fn npy(dictionary: &str, data: &[u8]) -> Vec<u8> {
    [b"\x93NUMPY\x01\0", &(dictionary.len() as u16).to_le_bytes()[..], dictionary.as_bytes(), data].concat()
}

pub(crate) fn big_ann(rows: u32, dim: u32, data: &[u8]) -> Vec<u8> {
    [&rows.to_le_bytes(), &dim.to_le_bytes(), data].concat()
}

pub(crate) fn bytes(values: &[f32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}
