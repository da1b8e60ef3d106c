//! An index to and from its file. `docs/index-format.md` describes that for those who write a reader of their own.

mod read;
mod write;

pub(crate) use read::{from_bytes, open};
pub(crate) use write::{file_size, finish_file, save, to_bytes, write_columns};

/// The version of the index files that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = bbc_storage::internal::FORMAT_VERSION;
