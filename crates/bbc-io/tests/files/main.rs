//! The tests of reading and writing, as one program, since each one links all of Arrow.

mod common;
mod formats;
mod results;
mod sets;
mod text;
