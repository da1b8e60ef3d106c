//! Files that are costly to make. Each is named by a hash of all that it depends on.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::{NamedTempFile, TempDir};

#[derive(Clone)]
pub(crate) struct Cache {
    folder: PathBuf,
    /// Stands for the data that all files are made from.
    source: u64,
    _temporary: Option<Arc<TempDir>>,
}

impl Cache {
    pub(crate) fn new(folder: PathBuf, source: impl Hash) -> Result<Self> {
        fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(Self { folder, source: hash(source), _temporary: None })
    }

    /// A cache that is deleted with its last clone.
    pub(crate) fn temporary() -> Result<Self> {
        let folder = TempDir::new().context("cannot create a temporary folder")?;
        Ok(Self { folder: folder.path().to_owned(), source: 0, _temporary: Some(Arc::new(folder)) })
    }

    /// Reads the file of this `name` and `key`. If it is missing or unreadable, `make` writes it first, and
    /// the files of that name with other keys go.
    pub(crate) fn file<T>(
        &self,
        name: &str,
        key: impl Hash,
        read: impl Fn(&Path) -> Result<T>,
        make: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<T> {
        let prefix = format!("{name}.");
        let path = self.folder.join(format!("{prefix}{:016x}", hash((self.source, key))));
        if path.exists() {
            match read(&path) {
                Ok(value) => return Ok(value),
                Err(error) => eprintln!("cannot use {}: {error:#}", path.display()),
            }
        }
        eprintln!("making {name}");
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            let file_name = entry.file_name();
            let key = file_name.to_str().and_then(|name| name.strip_prefix(&prefix));
            if key.is_some_and(|key| key.len() == 16 && u64::from_str_radix(key, 16).is_ok()) {
                fs::remove_file(entry.path())?;
            }
        }
        make(&path).and_then(|()| read(&path)).with_context(|| format!("cannot make {}", path.display()))
    }

    /// Like [`file`](Self::file), for a value that serde can write.
    pub(crate) fn value<T: Serialize + DeserializeOwned>(
        &self,
        name: &str,
        key: impl Hash,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.file(name, key, load, |path| save(path, &make()?))
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Writes `value` and a checksum, all or nothing.
pub(crate) fn save(path: &Path, value: &impl Serialize) -> Result<()> {
    let mut bytes = bincode::serde::encode_to_vec(value, bincode::config::legacy())?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    let mut file = NamedTempFile::new_in(path.parent().context("the file has no folder")?)?;
    file.write_all(&bytes)?;
    file.persist(path)?;
    Ok(())
}

pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let bytes = fs::read(path)?;
    let (content, checksum) = bytes.split_last_chunk().context("the file is cut short")?;
    ensure!(crc32fast::hash(content).to_le_bytes() == *checksum, "the file is damaged");
    Ok(bincode::serde::decode_from_slice(content, bincode::config::legacy())?.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_made_again_only_if_it_is_stale_or_damaged() {
        let folder = TempDir::new().unwrap();
        let get = |source: u8, key: u8, fresh: u32| {
            Cache::new(folder.path().to_owned(), source).unwrap().value("truth", key, || Ok(fresh)).unwrap()
        };
        let files = || fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
        assert_eq!([get(0, 0, 1), get(0, 0, 2), get(0, 1, 3), get(1, 1, 4)], [1, 1, 3, 4]);
        assert_eq!(files().len(), 1);

        for (damaged, fresh) in [(&[9; 8][..], 5), (&[], 6)] {
            fs::write(&files()[0], damaged).unwrap();
            assert_eq!(get(1, 1, fresh), fresh);
        }

        let foreign = folder.path().join("truth.npy");
        fs::write(&foreign, "kept").unwrap();
        assert_eq!(get(2, 1, 7), 7);
        assert!(foreign.exists());
    }
}
