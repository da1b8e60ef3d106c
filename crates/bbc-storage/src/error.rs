//! What can go wrong with bytes.

/// The result of a call into this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The bytes are not an index that this version can read.
    #[error("{0}")]
    Format(String),
    /// The operating system refused.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// So many bytes cannot be had.
    #[error("cannot allocate {0} bytes")]
    OutOfMemory(u128),
    /// Slots have 32 bits.
    #[error("an index holds at most {max} rows, not {0}", max = u32::MAX)]
    TooManyRows(usize),
}

impl Error {
    /// The bytes are not an index that this version can read, for this cause.
    pub fn format(cause: impl Into<String>) -> Self {
        Self::Format(cause.into())
    }

    /// The bytes were an index once.
    pub fn damaged(what: impl std::fmt::Display) -> Self {
        Self::Format(format!("the index is damaged: {what}"))
    }
}
