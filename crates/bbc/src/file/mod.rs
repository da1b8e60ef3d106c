//! The index file. `docs/index-format.md` describes it for those who write a reader of their own.

mod header;
mod huge_writes;
mod read;
mod replace;
mod write;

pub use header::FORMAT_VERSION;
pub(crate) use replace::Replacement;
