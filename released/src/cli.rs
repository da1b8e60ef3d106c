//! `bbc-cli`. Its command line has a listing of its own, in that crate.

use std::ffi::OsString;

fn free_items<I: IntoIterator<Item = OsString>>() {
    let _: fn(I) -> u8 = bbc_cli::run;
}
