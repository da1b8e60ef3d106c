//! Text formats. Bytes become lines, lines become records, and a survey of the first records finds the layout.

mod field;
pub(crate) mod ids;
pub(crate) mod json_lines;
mod layout;
mod lines;
mod records;
mod separator;
pub(crate) mod table;

use std::path::Path;

use crate::format::Format;

/// The text format that a file's first line suggests, for a file whose name says nothing.
pub(crate) fn sniff(path: &Path) -> Option<Format> {
    let mut line = Vec::new();
    lines::Lines::open(path).ok()?.append_to(&mut line).ok()?;
    if line.iter().any(|&byte| byte < b' ' && byte != b'\t') {
        return None;
    }
    Some(if matches!(line.first(), Some(b'{' | b'[')) { Format::JsonLines } else { Format::Table })
}
