//! What can go wrong, with the values that say why.

use std::io;
use std::path::{Path, PathBuf};

use bbc_storage::internal as storage;

/// The most values in a vector.
pub(super) const MAX_DIM: usize = 65_536;

/// The result of a call into this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A failed call changes nothing, in memory or on disk.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Vectors have another length than the index's.
    #[error("vectors have {found} dimensions, the index has {expected}")]
    #[non_exhaustive]
    DimensionMismatch {
        /// The length of the vectors.
        found: usize,
        /// The index's.
        expected: usize,
    },

    /// Vectors have no dimensions, or too many.
    #[error("vectors have {found} dimensions; 1 to {MAX_DIM} are supported")]
    #[non_exhaustive]
    UnsupportedDimension {
        /// The length of the vectors.
        found: usize,
    },

    /// A vector holds NaN, an infinity or a number too large to work with.
    #[error("row {row} holds {value:e}; values must be finite and at most {limit:e} in size{}", cause_of(*limit))]
    #[non_exhaustive]
    BadValue {
        /// The first such vector, counted from 0.
        row: u64,
        /// Its first such value.
        value: f32,
        /// The largest size that is allowed.
        limit: f32,
    },

    /// An id is given twice, or is already in the index.
    #[error("id {id} is used more than once; ids must be distinct")]
    #[non_exhaustive]
    DuplicateId {
        /// The id.
        id: i64,
    },

    /// A text id is given twice, or is already in the index.
    #[error("id {id:?} is used more than once; ids must be distinct")]
    #[non_exhaustive]
    DuplicateTextId {
        /// The id.
        id: String,
    },

    /// An id is not in the index.
    #[error("id {id} is not in the index")]
    #[non_exhaustive]
    UnknownId {
        /// The id.
        id: i64,
    },

    /// An option is out of range or does not fit the index, or the input has the wrong shape.
    #[error("{0}")]
    InvalidArgument(String),

    /// The bytes are not an index that this version can read.
    #[error("{}{cause}", prefix(path))]
    #[non_exhaustive]
    Format {
        /// The file, if the bytes came from one.
        path: Option<PathBuf>,
        /// What is wrong, for people.
        cause: String,
    },

    /// The operating system refused to read or write.
    #[error("{}{cause}", prefix(path))]
    #[non_exhaustive]
    Io {
        /// The file or folder, if there is one.
        path: Option<PathBuf>,
        /// The system's error.
        cause: io::Error,
    },

    /// Another writer has changed the file, and the save was to [fail](crate::OnConflict::Fail) then.
    #[error("{}: another writer has changed the file since this index was opened or saved", path.display())]
    #[non_exhaustive]
    Conflict {
        /// The file.
        path: PathBuf,
    },

    /// The index or the result does not fit in memory.
    #[error("cannot allocate {bytes} bytes")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size that was asked for.
        bytes: u128,
    },

    /// A [`VectorSource`](crate::VectorSource) failed with an error of its own.
    #[error("{0}")]
    Source(Box<dyn std::error::Error + Send + Sync>),

    /// [`Progress::cancel`](crate::Progress::cancel) stopped the call.
    #[error("cancelled")]
    Cancelled,
}

fn prefix(path: &Option<PathBuf>) -> String {
    path.as_ref().map(|path| format!("{}: ", path.display())).unwrap_or_default()
}

fn cause_of(limit: f32) -> &'static str {
    if limit == half::f16::MAX.to_f32() {
        ", since they are stored as f16; store f32 takes larger ones"
    } else {
        ""
    }
}

impl Error {
    pub(crate) fn invalid(cause: impl Into<String>) -> Self {
        Self::InvalidArgument(cause.into())
    }

    pub(crate) fn text_for_numbers(text: &str) -> Self {
        Self::invalid(format!("the index has integer ids, but {text:?} is text"))
    }

    pub(crate) fn format(cause: impl Into<String>) -> Self {
        Self::Format { path: None, cause: cause.into() }
    }

    pub(crate) fn damaged(what: impl std::fmt::Display) -> Self {
        storage::Error::damaged(what).into()
    }

    /// Names the file, if the error is about one and names none yet.
    pub(crate) fn in_file(mut self, file: &Path) -> Self {
        if let Self::Format { path, .. } | Self::Io { path, .. } = &mut self {
            path.get_or_insert_with(|| file.to_owned());
        }
        self
    }
}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::Io { path: None, cause }
    }
}

#[doc(hidden)]
impl From<storage::Error> for Error {
    fn from(error: storage::Error) -> Self {
        match error {
            storage::Error::Format(cause) => Self::format(cause),
            storage::Error::Io(cause) => cause.into(),
            storage::Error::OutOfMemory(bytes) => Self::OutOfMemory { bytes },
            storage::Error::TooManyRows(_) => Self::invalid(error.to_string()),
        }
    }
}
