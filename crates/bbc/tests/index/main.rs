//! The tests of the library, as one program, since each program compiles the generic code again.

mod any_query;
mod batches;
mod changes;
mod common;
mod curation;
mod documents;
#[cfg(feature = "files")]
mod file_source;
mod files;
mod layout;
mod mining;
mod search;
mod text_ids;
mod updates;
