//! Finds a text table's header and first row from a sample of its first records.

use std::path::Path;

use super::lines::decode;
use super::records::{LINES, Record, Records, SPACES};
use super::separator::{best_sample, sample};
use crate::error::quoted;
use crate::field::Kind;
use crate::names::is_id;
use crate::table::Subject;
use crate::{Error, Result};

/// From this many on, rising whole numbers above fractions are no vector.
const LONG_COUNT: usize = 4;
/// From this many on, a count is no vector among whole numbers either.
const VERY_LONG_COUNT: usize = 16;

#[derive(Clone, Default)]
pub(super) struct Layout {
    pub(super) separator: u8,
    /// How many records precede the first row.
    preamble: usize,
    /// How many fields a row has.
    pub(super) width: usize,
    /// How many of those are numbers or lists. It is 0 in a file without any.
    pub(super) numbers: usize,
    pub(super) names: Option<Vec<String>>,
    /// The header as it is written. Files that were joined or appended to repeat it.
    header: Vec<u8>,
    /// Whether the file is a list of integer ids.
    of_integers: bool,
    /// Whether spaces surround the numbers, and so are no part of any field.
    pub(super) is_padded: bool,
    /// The rows and dimensions that a word2vec header declares.
    pub(super) declared: Option<(u64, usize)>,
    pub(super) notes: Vec<String>,
}

impl Layout {
    /// The `extension` matters only to text ids, whose separator no numbers give away.
    pub(super) fn survey(path: &Path, extension: &str, subject: Subject<'_>) -> Result<Self> {
        if let Subject::Texts(column) = subject {
            return Self::of_texts(path, extension, column);
        }
        let of_integers = matches!(subject, Subject::Integers);
        let (separator, sample) = best_sample(path, of_integers)?;
        let mut layout = Self { separator, of_integers, ..Self::default() };
        let Some(typical) = typical_row(&sample) else {
            if let Some(header) = sample.first() {
                layout.set_header(header, names(header, separator), 0);
            }
            return Ok(layout);
        };
        (layout.width, layout.numbers) = (typical.len(), typical.count_numbers());
        layout.is_padded = (0..typical.len())
            .any(|at| typical.kind(at).is_data() && typical.untrimmed(at) != typical.field(at));
        let first_data = sample.iter().position(|record| !layout.is_prose(record)).unwrap_or(0);
        let (prose, rows) = sample.split_at(first_data);
        layout.preamble = first_data;
        if let Some(index) = layout.find_header(prose, typical, rows)? {
            layout.preamble = index + 1;
        } else if !of_integers && layout.take_declared_size(rows) {
            layout.preamble += 1;
        } else if layout.is_numbered_header(rows, typical)? {
            layout.notes.push(format!("took line {} as a header", rows[0].line));
            let mut names = names(&rows[0], separator);
            names.splice(..0, (names.len()..layout.width).map(|_| String::new()));
            layout.set_header(&rows[0], names, first_data);
        } else if of_integers
            && layout.width == 1
            && rows.len() > 1
            && rows[0].text() == b"0"
            && rows[1].text() != b"1"
        {
            layout
                .notes
                .push(format!("took the 0 in line {} as an id; pandas writes such a header", rows[0].line));
        }
        let headers = usize::from(layout.names.is_some() || layout.declared.is_some());
        if layout.preamble > headers {
            let (count, title) = (layout.preamble - headers, quoted(sample[0].text()));
            layout.notes.push(format!("skipped {count} line(s) of text at the top, from {title}"));
        }
        Ok(layout)
    }

    /// A header names an id column. Without one, only a `.csv` or `.tsv` file has columns.
    fn of_texts(path: &Path, extension: &str, column: Option<&str>) -> Result<Self> {
        let by_extension = match extension {
            "csv" => b',',
            "tsv" | "tab" => b'\t',
            _ => LINES,
        };
        let mut layout = Self { separator: by_extension, ..Self::default() };
        for separator in [b'\t', b';', b'|', b','] {
            let Some(first) = sample(path, separator, false)?.0.into_iter().next() else { continue };
            let names = names(&first, separator);
            let is_header = names
                .iter()
                .any(|name| (is_id(name) && !name.contains('.')) || Some(name.as_str()) == column);
            if is_header && (names.len() > 1 || separator == b',') {
                layout.separator = if names.len() > 1 { separator } else { by_extension };
                layout.set_header(&first, names, 0);
                return Ok(layout);
            }
        }
        layout.width = sample(path, by_extension, false)?.0.iter().map(Record::len).max().unwrap_or(0);
        Ok(layout)
    }

    fn set_header(&mut self, header: &Record, mut names: Vec<String>, index: usize) {
        self.header = header.text().to_vec();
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
    fn find_header(&mut self, prose: &[Record], typical: &Record, rows: &[Record]) -> Result<Option<usize>> {
        let data: Vec<usize> = (0..typical.len()).filter(|&index| typical.kind(index).is_data()).collect();
        let mut found: Option<(usize, Vec<String>)> = None;
        for (index, record) in prose.iter().enumerate() {
            let mut names = names(record, self.separator);
            // R leaves out the header's first field, above the row names.
            if names.len() + 1 == self.width && has_row_names(record, rows) {
                names.insert(0, String::new());
            }
            let is_named = |column: &&usize| names.get(**column).is_some_and(|name| !name.is_empty());
            let names_last = data.last().filter(is_named).is_some();
            if self.of_integers && matches!(&names[..], [name] if is_id(name)) {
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
            self.set_header(&prose[index], names, index);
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

    /// Recognises the header that pandas writes for columns that have numbers for names.
    fn is_numbered_header(&self, rows: &[Record], typical: &Record) -> Result<bool> {
        let [first, rest @ ..] = rows else { return Ok(false) };
        let Some(numbers) = rising_numbers(first).filter(|_| !rest.is_empty()) else { return Ok(false) };
        let counts = numbers[numbers.len() - 1] - numbers[0] == numbers.len() as u64 - 1;
        let from_zero = counts && numbers[0] == 0;
        // Spaces cannot show the empty name above an index.
        if first.len() != self.width {
            return Ok(from_zero
                && numbers.len() > 1
                && first.len() + 1 == self.width
                && self.separator == SPACES
                && !self.of_integers);
        }
        let label =
            (0..first.len()).find(|&index| typical.kind(index).is_data() && !first.kind(index).is_data());
        if label.is_some() || typical.kinds().any(Kind::is_list) {
            let is_index = label
                .is_some_and(|index| first.kind(index) == Kind::Text || typical.kind(index) == Kind::Integer);
            return Ok(from_zero || (counts && is_index && numbers.len() > 1));
        }
        let mut others = rest.iter().filter(|row| row.text() != first.text());
        let has_fractions = |row: &Record| row.kinds().any(|kind| kind == Kind::Float);
        let (is_long, is_pandas) = (numbers.len() >= LONG_COUNT, from_zero && self.separator != SPACES);
        let is_header = if self.of_integers {
            let goes_on = rising_numbers(&rest[0]).is_some_and(|next| next[0] == numbers.len() as u64);
            (!from_zero || numbers.len() < 3 || goes_on || rest[0].len() != first.len()).then_some(false)
        } else if others.clone().any(has_fractions) {
            let stands_out = rest.len() >= LONG_COUNT
                && others
                    .all(|row| 2 * row.kinds().filter(|&kind| kind == Kind::Float).count() > numbers.len());
            match is_pandas || stands_out {
                true => is_long
                    .then_some(true)
                    .or((!counts || (numbers.len() == 1 && !is_pandas)).then_some(false)),
                false => Some(false),
            }
        } else {
            let stands_out =
                counts && numbers.len() >= VERY_LONG_COUNT && others.all(|row| rising_numbers(row).is_none());
            (stands_out || !(is_pandas && is_long)).then_some(stands_out)
        };
        is_header.ok_or_else(|| {
            let what = if self.of_integers { "ids" } else { "a vector" };
            Error::format(format!(
                "this line counts, and may be a header or {what}; give the file a header of names"
            ))
            .at_line(first.line)
        })
    }

    pub(super) fn rows(&self, path: &Path) -> Result<Rows> {
        let mut rows = Rows {
            records: Records::open(path, self.separator)?,
            layout: self.clone(),
            row: Record::default(),
        };
        rows.records.has_remarks = self.of_integers;
        for _ in 0..self.preamble {
            rows.records.read(&mut rows.row)?;
        }
        Ok(rows)
    }

    /// Whether rows may start with a token, as in word2vec and GloVe.
    pub(super) fn allows_tokens(&self) -> bool {
        self.separator == SPACES && self.names.is_none() && !self.of_integers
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
            if is_comment || (row.text() == layout.header && layout.numbers > 0) {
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

/// The numbers of a record, if there are any and they are whole and rise.
fn rising_numbers(record: &Record) -> Option<Vec<u64>> {
    let fields = record.fields().filter(|field| Kind::of(field).is_data());
    let numbers: Vec<u64> =
        fields.map(|field| str::from_utf8(field).ok()?.parse().ok()).collect::<Option<_>>()?;
    (!numbers.is_empty() && numbers.is_sorted_by(|a, b| a < b)).then_some(numbers)
}

/// Whether the first fields are in quotes, or are words, or count 1, 2, 3, ...
fn has_row_names(header: &Record, rows: &[Record]) -> bool {
    let counts = rows.len() > 1
        && rows.iter().zip(1_usize..).all(|(row, number)| row.field(0) == number.to_string().as_bytes());
    rows.iter().all(|row| row.is_quoted(0))
        || (header.len() > 1 && (counts || rows.iter().all(|row| row.kind(0) == Kind::Text)))
}

/// A record of the commonest shape among those with numbers.
fn typical_row(sample: &[Record]) -> Option<&Record> {
    let shapes: Vec<(usize, usize)> =
        sample.iter().map(|record| (record.count_numbers(), record.len())).collect();
    let frequency = |shape| shapes.iter().filter(|&&other| other == shape).count();
    let with_numbers = sample.iter().zip(&shapes).filter(|(_, shape)| shape.0 > 0);
    with_numbers.max_by_key(|&(_, &shape)| (frequency(shape), shape)).map(|(record, _)| record)
}
