//! Text formats. Bytes become lines, lines become records, and a survey of the first records finds the layout.

pub(crate) mod json;
mod layout;
mod lines;
mod records;
mod separator;
pub(crate) mod table;

use std::io::Read;
use std::path::Path;

pub(crate) use self::lines::{decode, is_compressed};

/// The first byte of a file's text, after any white space; `None` if it does not start like text.
pub(crate) fn first_byte(path: &Path) -> Option<u8> {
    let mut start = Vec::new();
    lines::decoded(path).ok()?.take(1 << 12).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(lines::UTF8_BOM).unwrap_or(&start).trim_ascii_start();
    if line.iter().any(|byte| *byte < b' ' && !b"\t\n\r\x1a".contains(byte)) {
        return None;
    }
    Some(line.first().copied().unwrap_or(b' '))
}
