//! Cuts JSON text into values without parsing them: the lines of JSON Lines, or the elements of an array of any size.

use std::io::BufRead;
use std::path::Path;

use crate::text::lines::{Input, UTF8_BOM, decoded};
use crate::{Error, Result};

/// A document that is one object has to be held whole.
const MAX_VALUE_BYTES: usize = 1 << 30;

pub(super) struct Values {
    input: Input,
    line: u64,
    /// The elements so far, inside an array of arrays or objects.
    elements: Option<u64>,
    /// How many such arrays have begun, and whether one held several arrays.
    arrays: u64,
    has_matrix: bool,
}

impl Values {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Ok(Self { input: decoded(path)?, line: 1, elements: None, arrays: 0, has_matrix: false })
    }

    /// Whether any value so far was an element of an array.
    pub(super) fn has_arrays(&self) -> bool {
        self.arrays > 0
    }

    /// The next byte that is more than white space, a comma or a byte-order mark.
    fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            match self.input.fill_buf()?.first() {
                Some(&byte) if byte.is_ascii_whitespace() || byte == b',' || UTF8_BOM.contains(&byte) => {
                    self.line += u64::from(byte == b'\n');
                    self.input.consume(1);
                }
                other => return Ok(other.copied()),
            }
        }
    }

    /// The next value, and the line on which it starts.
    pub(super) fn next(&mut self) -> Result<Option<(String, u64)>> {
        let mut text = Vec::new();
        let line = loop {
            match (self.peek()?, &mut self.elements) {
                (None, None) => return Ok(None),
                (None, Some(_)) => return Err(Error::format("the file is cut short")),
                (Some(b']'), Some(_)) => {
                    self.input.consume(1);
                    self.elements = None;
                }
                (Some(b'['), None) => {
                    let line = self.line;
                    self.input.consume(1);
                    if !matches!(self.peek()?, Some(b'[' | b'{')) {
                        text.push(b'[');
                        break line;
                    }
                    (self.elements, self.arrays) = (Some(0), self.arrays + 1);
                }
                (Some(first), elements) => {
                    self.has_matrix |= first == b'[' && *elements > Some(0);
                    *elements = elements.map(|count| count + 1);
                    break self.line;
                }
            }
        };
        if self.has_matrix && self.arrays > 1 {
            return Err(Error::format("holds several vectors in one row; pool them, or give each a row")
                .at_line(line));
        }
        self.append_rest(&mut text).map_err(|error| error.at_line(line))?;
        Ok(Some((
            String::from_utf8(text).unwrap_or_else(|bytes| crate::text::decode(bytes.as_bytes())),
            line,
        )))
    }

    fn append_rest(&mut self, text: &mut Vec<u8>) -> Result<()> {
        let (mut depth, mut in_string, mut escaped) = (text.len(), false, false);
        loop {
            let available = self.input.fill_buf()?;
            if available.is_empty() {
                return if depth > 0 || in_string {
                    Err(Error::format("a bracket or a quote is not closed"))
                } else {
                    Ok(())
                };
            }
            let end = available.iter().position(|&byte| {
                let was_escaped = std::mem::take(&mut escaped);
                self.line += u64::from(byte == b'\n');
                match byte {
                    b'0'..=b'9' | b'.' | b'-' => return false,
                    b'"' if !was_escaped => in_string = !in_string,
                    b'\\' => escaped = !was_escaped,
                    _ if in_string => {}
                    b'[' | b'{' => depth += 1,
                    b']' | b'}' => depth = depth.saturating_sub(1),
                    _ => return depth == 0 && (byte.is_ascii_whitespace() || byte == b','),
                }
                depth == 0 && !in_string
            });
            let length = end.map_or(available.len(), |last| last + 1);
            if text.len() + length > MAX_VALUE_BYTES {
                return Err(Error::format("a value is longer than 1 GB; save the rows as JSON Lines"));
            }
            text.try_reserve(length)?;
            text.extend_from_slice(&available[..length]);
            self.input.consume(length);
            if end.is_some() {
                text.pop_if(|last| last.is_ascii_whitespace() || *last == b',');
                return Ok(());
            }
        }
    }
}
