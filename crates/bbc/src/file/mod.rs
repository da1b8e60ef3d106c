//! Saving and opening. `docs/index-format.md` describes the bytes.

mod append;
mod read;
mod save;
mod write;

pub(crate) use append::append_to;
pub use bbc_storage::internal::FORMAT_VERSION;
pub(crate) use read::{from_bytes, open};
pub(crate) use save::{finish_file, save};
pub(crate) use write::{file_size, to_bytes, write_columns};
