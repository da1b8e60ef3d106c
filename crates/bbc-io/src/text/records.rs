//! Splits lines into fields.
//!
//! Beyond CSV's rules, this takes runs of spaces as a separator, keeps `[1, 2]` whole without quotes, and lets a
//! stray quote in TSV be a character.

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;

use super::lines::Lines;
use crate::field::{self, Kind};
use crate::{Error, Result};

/// Stands for any run of spaces and tabs.
pub(super) const SPACES: u8 = b' ';
/// Makes each line one field, as it stands.
pub(super) const LINES: u8 = b'\n';

/// One row of fields, less the empty ones at its end.
#[derive(Clone, Default)]
pub(super) struct Record {
    text: Vec<u8>,
    /// Each field's place, and whether quotes surround it.
    fields: Vec<(Range<u32>, bool)>,
    len: usize,
    /// The line on which it starts.
    pub(super) line: u64,
}

impl Record {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn text(&self) -> &[u8] {
        &self.text
    }

    /// A field past the last is empty.
    pub(super) fn field(&self, index: usize) -> &[u8] {
        field::trim(self.untrimmed(index))
    }

    pub(super) fn untrimmed(&self, index: usize) -> &[u8] {
        let (range, _) = self.fields.get(index).cloned().unwrap_or_default();
        &self.text[range.start as usize..range.end as usize]
    }

    pub(super) fn is_quoted(&self, index: usize) -> bool {
        self.fields.get(index).is_some_and(|field| field.1)
    }

    /// The text that a field stands for.
    pub(super) fn unescaped(&self, index: usize) -> Cow<'_, [u8]> {
        let text = self.untrimmed(index);
        if !(self.is_quoted(index) && text.contains(&b'"')) {
            return text.into();
        }
        let mut is_first_of_pair = false;
        let is_kept = |&byte: &u8| {
            is_first_of_pair = byte == b'"' && !is_first_of_pair;
            !is_first_of_pair
        };
        text.iter().copied().filter(is_kept).collect()
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.field(index))
    }

    pub(super) fn kind(&self, index: usize) -> Kind {
        Kind::of(self.field(index))
    }

    pub(super) fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.fields().map(Kind::of)
    }

    /// How many fields are numbers or lists of them.
    pub(super) fn count_numbers(&self) -> usize {
        self.kinds().filter(|kind| kind.is_data()).count()
    }

    /// Whether it starts with `#`, and not for a spreadsheet's `#N/A` or the like.
    pub(super) fn starts_like_comment(&self) -> bool {
        self.text.starts_with(b"#") && self.kind(0) == Kind::Text
    }

    /// Joins the first `count` fields into one.
    pub(super) fn join_first(&mut self, count: usize) {
        self.fields[count - 1].0.start = self.fields[0].0.start;
        self.fields.drain(..count - 1);
        self.len -= count - 1;
    }

    fn push(&mut self, start: usize, end: usize, is_quoted: bool) {
        self.fields.push((start as u32..end as u32, is_quoted));
    }
}

pub(super) struct Records {
    lines: Lines,
    separator: u8,
    /// Whether `#` ends a line of integers.
    pub(super) has_remarks: bool,
    /// How many skipped rows had fields, but only empty ones.
    pub(super) empty_rows: u64,
}

impl Records {
    pub(super) fn open(path: &Path, separator: u8) -> Result<Self> {
        Ok(Self { lines: Lines::open(path)?, separator, has_remarks: false, empty_rows: 0 })
    }

    /// Reads the next record that is not empty. Returns whether there was one.
    pub(super) fn read(&mut self, record: &mut Record) -> Result<bool> {
        loop {
            record.text.clear();
            record.fields.clear();
            if !self.lines.append_to(&mut record.text)? {
                return Ok(false);
            }
            record.line = self.lines.number();
            if self.has_remarks
                && let Some(end) = record.text.iter().position(|byte| !b"0123456789 \t,;-".contains(byte))
                && record.text[end] == b'#'
                && record.text[..end].last().is_some_and(u8::is_ascii_whitespace)
            {
                record.text.truncate(end);
            }
            match self.separator {
                LINES => record.push(0, record.text.len(), false),
                SPACES => split_at_spaces(record),
                _ => self.split_at_separator(record).map_err(|error| error.at_line(record.line))?,
            }
            record.len = (0..record.fields.len())
                .rfind(|&index| !record.field(index).is_empty())
                .map_or(0, |last| last + 1);
            if record.len() > 0 {
                return Ok(true);
            }
            self.empty_rows += u64::from(!field::trim(&record.text).is_empty());
        }
    }

    fn split_at_separator(&mut self, record: &mut Record) -> Result<()> {
        let mut start = 0;
        while start <= record.text.len() {
            let padded_start = start;
            start = skip_spaces(&record.text, start);
            let enclosed = match record.text.get(start) {
                Some(b'"') => {
                    self.closing_quote(&mut record.text, start)?.map(|close| (start + 1, close, close))
                }
                Some(b'[') => {
                    self.closing_bracket(&record.text, start).map(|close| (start, close + 1, close))
                }
                _ => None,
            };
            let end = self.next_separator(&record.text, enclosed.map_or(start, |(.., close)| close));
            let (first, last, _) = enclosed.unwrap_or((padded_start, end, end));
            record.push(first, last, first > start);
            start = end + 1;
        }
        Ok(())
    }

    fn next_separator(&self, text: &[u8], from: usize) -> usize {
        memchr::memchr(self.separator, &text[from..]).map_or(text.len(), |offset| from + offset)
    }

    fn ends_field(&self, text: &[u8], last: usize) -> bool {
        text.get(skip_spaces(text, last + 1)).is_none_or(|&byte| byte == self.separator)
    }

    fn closing_bracket(&self, text: &[u8], open: usize) -> Option<usize> {
        let close = open + 1 + memchr::memchr2(b'[', b']', &text[open + 1..])?;
        (text[close] == b']' && self.ends_field(text, close)).then_some(close)
    }

    /// Finds the end of a quoted field, and reads more lines if it spans them. `None` is for a stray quote.
    fn closing_quote(&mut self, text: &mut Vec<u8>, open: usize) -> Result<Option<usize>> {
        let unclosed = || Error::format("a quote is not closed");
        let first_line_end = text.len();
        let mut from = open + 1;
        loop {
            let on_first_line = text.len() == first_line_end;
            match memchr::memchr(b'"', &text[from..]).map(|offset| from + offset) {
                Some(quote) if text.get(quote + 1) == Some(&b'"') => from = quote + 2,
                Some(quote) if self.ends_field(text, quote) => return Ok(Some(quote)),
                Some(_) if on_first_line => return Ok(None),
                Some(_) => return Err(unclosed()),
                None if on_first_line && self.separator == b'\t' && text[open..].contains(&b'\t') => {
                    return Ok(None);
                }
                None => {
                    text.extend_from_slice(self.lines.end);
                    from = text.len();
                    if !self.lines.append_to(text)? {
                        return Err(unclosed());
                    }
                }
            }
        }
    }
}

fn skip_spaces(text: &[u8], from: usize) -> usize {
    from + text[from..].iter().take_while(|&&byte| byte == b' ').count()
}

fn split_at_spaces(record: &mut Record) {
    let mut start = 0;
    while start < record.text.len() {
        let rest = &record.text[start..];
        let word = &rest[..memchr::memchr2(b' ', b'\t', rest).unwrap_or(rest.len())];
        let (end, quotes) = (start + word.len(), usize::from(matches!(word, [b'"', _, .., b'"'])));
        if end > start {
            record.push(start + quotes, end - quotes, quotes > 0);
        }
        start = end + 1;
    }
}
