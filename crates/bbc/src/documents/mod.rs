//! Documents of many vectors, searched by MaxSim.
//!
//! Vectors lie by document, in `segment`s, so that scoring a candidate is one read. The `lists` only say which documents
//! have a vector near which centroid. The `collection` holds both; `change`, `file` and `search` work on it.

mod block;
mod change;
mod coder;
mod collection;
mod file;
mod intake;
mod lists;
mod search;
mod segment;

pub(crate) use collection::Collection;
