//! Finds a text table's header and first row from a sample of its first records.

use std::path::Path;

use super::field::Kind;
use super::lines::decode;
use super::records::{Record, Records, SPACES};
use super::separator::best_sample;
use crate::columns::is_id_name;
use crate::error::quoted;
use crate::{Error, Result};

/// From this many numbers on, a row that counts 0, 1, 2, ... is unlikely to be a vector.
const LONG_COUNT: usize = 4;

/// What the caller expects a table to hold. A first line of small integers is far likelier to be data among ids.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Vectors,
    Ids,
}

#[derive(Clone)]
pub(super) struct Layout {
    pub(super) separator: u8,
    /// How many records precede the first row.
    preamble: usize,
    /// How many fields a row has.
    pub(super) width: usize,
    /// How many of those are numbers or lists. It is 0 in a file without any.
    pub(super) numbers: usize,
    pub(super) names: Option<Vec<String>>,
    /// The rows and dimensions that a word2vec header declares.
    pub(super) declared: Option<(u64, usize)>,
    pub(super) notes: Vec<String>,
}

impl Layout {
    pub(super) fn survey(path: &Path, subject: Subject) -> Result<Self> {
        let (separator, sample) = best_sample(path)?;
        let mut layout = Self {
            separator,
            preamble: 0,
            width: 0,
            numbers: 0,
            names: None,
            declared: None,
            notes: Vec::new(),
        };
        let Some(typical) = typical_row(&sample) else {
            if let Some(header) = sample.first() {
                layout.set_header(names(header, separator), 0);
            }
            return Ok(layout);
        };
        (layout.width, layout.numbers) = (typical.len(), typical.count_numbers());
        let first_data = sample.iter().position(|record| !layout.is_prose(record)).unwrap_or(0);
        let (prose, rows) = sample.split_at(first_data);
        layout.preamble = first_data;
        if let Some(index) = layout.find_header(prose, typical, rows, subject)? {
            layout.preamble = index + 1;
        } else if subject == Subject::Vectors && layout.take_declared_size(rows) {
            layout.preamble += 1;
        } else if layout.is_counting_header(rows, typical, subject)? {
            layout.notes.push(format!("took line {} as a header", rows[0].line));
            layout.set_header(names(&rows[0], separator), first_data);
        }
        let headers = usize::from(layout.names.is_some() || layout.declared.is_some());
        if layout.preamble > headers {
            let (count, title) = (layout.preamble - headers, quoted(sample[0].text()));
            layout.notes.push(format!("skipped {count} line(s) of text at the top, from {title}"));
        }
        Ok(layout)
    }

    fn set_header(&mut self, mut names: Vec<String>, index: usize) {
        self.width = self.width.max(names.len());
        names.resize(self.width, String::new());
        self.names = Some(names);
        self.preamble = index + 1;
    }

    /// Whether a record is words rather than a row, even a damaged one.
    fn is_prose(&self, record: &Record) -> bool {
        let numbers = record.count_numbers();
        if record.starts_like_comment() && (record.len() != self.width || numbers < self.numbers) {
            return true;
        }
        let is_word =
            |field: &[u8]| Kind::of(field) == Kind::Text && (self.width > 1 || !field[0].is_ascii_digit());
        numbers * 2 < self.numbers && record.fields().any(is_word) && !record.kinds().any(Kind::is_list)
    }

    /// Looks among the lines above the numbers for the one that names their columns.
    fn find_header(
        &mut self,
        prose: &[Record],
        typical: &Record,
        rows: &[Record],
        subject: Subject,
    ) -> Result<Option<usize>> {
        let data: Vec<usize> = (0..typical.len()).filter(|&index| typical.kind(index).is_data()).collect();
        let mut found: Option<(usize, Vec<String>)> = None;
        for (index, record) in prose.iter().enumerate() {
            let mut names = names(record, self.separator);
            // R leaves out the header's first field, above the row names.
            if names.len() + 1 == self.width && names.len() > 1 && has_row_names(rows) {
                names.insert(0, String::new());
            }
            let is_named = |column: &&usize| names.get(**column).is_some_and(|name| !name.is_empty());
            let names_last = data.last().filter(is_named).is_some();
            if subject == Subject::Ids && matches!(&names[..], [name] if is_id_name(name)) {
                self.width = 1;
            } else if self.separator == SPACES && names.len() != self.width {
                continue;
            } else if !names_last {
                if data.iter().filter(is_named).count() * 2 > data.len() && !record.starts_like_comment() {
                    let cause =
                        format!("the header has {} names, but rows have {} fields", names.len(), self.width);
                    return Err(Error::format(cause).at_line(record.line));
                }
                continue;
            }
            let fits = names.len() == self.width;
            let is_final =
                fits && self.width > 1 && self.separator != SPACES && !record.starts_like_comment();
            found = Some((index, names));
            // What follows a header that surely is one is a row, and must not be skipped as a title.
            if is_final {
                break;
            }
        }
        Ok(found.map(|(index, names)| {
            self.set_header(names, index);
            index
        }))
    }

    /// Recognises word2vec's first line, the numbers of rows and of dimensions.
    fn take_declared_size(&mut self, rows: &[Record]) -> bool {
        let [first, second, ..] = rows else { return false };
        let count = |index| str::from_utf8(first.field(index)).ok()?.parse::<u32>().ok();
        let (Some(count), Some(dim @ 1..), 2, SPACES) = (count(0), count(1), first.len(), self.separator)
        else {
            return false;
        };
        let dim = dim as usize;
        if second.len() < dim || (second.len() == 2 && second.kind(0).is_number()) {
            return false;
        }
        self.width = if self.width == dim && self.numbers == dim { dim } else { dim + 1 };
        self.declared = Some((count.into(), dim));
        true
    }

    /// Recognises the header that pandas writes for unnamed columns: 0, 1, 2, ...
    fn is_counting_header(&self, rows: &[Record], typical: &Record, subject: Subject) -> Result<bool> {
        let [first, rest @ ..] = rows else { return Ok(false) };
        let numbers: Vec<&[u8]> = first.fields().filter(|field| Kind::of(field).is_data()).collect();
        let counts_from = |start| {
            numbers.iter().zip(start..).all(|(field, n): (_, usize)| *field == n.to_string().as_bytes())
        };
        if rest.is_empty() || numbers.is_empty() || first.len() != self.width {
            return Ok(false);
        }
        let has_label =
            (0..first.len()).any(|index| typical.kind(index).is_data() && !first.kind(index).is_data());
        if has_label || typical.kinds().any(Kind::is_list) {
            return Ok(counts_from(0) || (first.kind(0) == Kind::Text && numbers.len() > 1 && counts_from(1)));
        }
        if subject == Subject::Ids || self.separator == SPACES || !counts_from(0) {
            return Ok(false);
        }
        match (
            numbers.len() >= LONG_COUNT,
            rest.iter().any(|row| row.kinds().any(|kind| kind == Kind::Float)),
        ) {
            (true, true) => Ok(true),
            (false, false) => Ok(false),
            _ => Err(Error::format(
                "this line counts 0, 1, ... and may be a header or a vector; give the file a header of names",
            )
            .at_line(first.line)),
        }
    }

    pub(super) fn rows(&self, path: &Path) -> Result<Rows> {
        let mut rows = Rows {
            records: Records::open(path, self.separator)?,
            layout: self.clone(),
            row: Record::default(),
        };
        for _ in 0..self.preamble {
            rows.records.read(&mut rows.row)?;
        }
        Ok(rows)
    }

    /// Whether rows may start with a token, as in word2vec and GloVe.
    pub(super) fn allows_tokens(&self) -> bool {
        self.separator == SPACES && self.names.is_none()
    }
}

/// The records below the header, less comments.
pub(super) struct Rows {
    records: Records,
    layout: Layout,
    row: Record,
}

impl Rows {
    pub(super) fn next_row(&mut self) -> Result<Option<&Record>> {
        let (layout, row) = (&self.layout, &mut self.row);
        while self.records.read(row)? {
            let is_comment = row.starts_like_comment()
                && !row.kinds().any(Kind::is_list)
                && row.count_numbers() * 2 < layout.numbers
                && (row.len() != layout.width || layout.width == 1 || layout.separator == SPACES);
            if is_comment {
                continue;
            }
            // A token may hold spaces. Only a declared dimension shows that a number is part of one.
            let extra = row.len().saturating_sub(layout.width);
            let has_tokens = layout.declared.is_some_and(|(_, dim)| dim < layout.width);
            if extra > 0 && layout.allows_tokens() && (has_tokens || !row.kind(extra).is_number()) {
                row.join_first(extra + 1);
            }
            return Ok(Some(row));
        }
        Ok(None)
    }

    /// How many rows of empty fields have been skipped.
    pub(super) fn empty_rows(&self) -> u64 {
        self.records.empty_rows
    }
}

fn names(header: &Record, separator: u8) -> Vec<String> {
    let mut names: Vec<String> = header.fields().map(decode).collect();
    // `numpy.savetxt` writes its header as a comment.
    if names[0] == "#" && separator == SPACES && names.len() > 1 {
        names.remove(0);
    } else if let Some(name) = names[0].strip_prefix('#') {
        names[0] = name.trim_start().to_owned();
    }
    for (name, kind) in names.iter_mut().zip(header.kinds()) {
        if kind == Kind::Missing {
            name.clear();
        }
    }
    names
}

/// Whether the first fields count 1, 2, 3, ...
fn has_row_names(rows: &[Record]) -> bool {
    rows.len() > 1
        && rows.iter().zip(1_usize..).all(|(row, number)| row.field(0) == number.to_string().as_bytes())
}

/// A record of the commonest shape among those with numbers.
fn typical_row(sample: &[Record]) -> Option<&Record> {
    let shapes: Vec<(usize, usize)> =
        sample.iter().map(|record| (record.count_numbers(), record.len())).collect();
    let frequency = |shape| shapes.iter().filter(|&&other| other == shape).count();
    let with_numbers = sample.iter().zip(&shapes).filter(|(_, shape)| shape.0 > 0);
    with_numbers.max_by_key(|&(_, &shape)| (frequency(shape), shape)).map(|(record, _)| record)
}
