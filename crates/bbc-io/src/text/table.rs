//! CSV, TSV, word2vec, GloVe and other tables of text.

use std::path::Path;

use super::layout::{Layout, Rows};
use super::records::Record;
use crate::error::quoted;
use crate::field::{self, Kind};
use crate::table::{Cell, Column, Form, Holds, MAX_DIM, Reader, Subject, Table, Visit};
use crate::{Error, Result};

/// How spreadsheets label a last row of sums.
const TOTAL_LABELS: [&str; 3] = ["total", "grand total", "sum"];

/// What one column holds over the whole file.
#[derive(Clone, Default)]
struct Tally {
    numbers: u64,
    lists: u64,
    texts: u64,
    has_floats: bool,
    point: MarkUse,
    comma: MarkUse,
}

/// How a decimal mark is used.
#[derive(Clone, Default)]
struct MarkUse {
    /// The line and the text of the first number with it.
    first: Option<(u64, Vec<u8>)>,
    /// Whether some number shows that it does not set thousands apart.
    is_decimal: bool,
}

impl Tally {
    fn add(&mut self, field: &[u8], line: u64) {
        let kind = Kind::of(field);
        self.has_floats |= matches!(kind, Kind::Float | Kind::FloatList);
        self.texts += u64::from(kind == Kind::Text);
        if kind.is_list() {
            self.lists += 1;
        } else if kind.is_number() {
            self.numbers += 1;
            let mark = match field.iter().find(|byte| matches!(byte, b'.' | b',')) {
                Some(b'.') => &mut self.point,
                Some(_) => &mut self.comma,
                None => return,
            };
            if !mark.is_decimal && field::number(field).is_some() {
                mark.first.get_or_insert_with(|| (line, field.to_vec()));
                mark.is_decimal = !field::may_group_thousands(field);
            }
        }
    }

    /// The majority decides. A field that then does not fit is an error when it is read.
    fn holds(&self) -> Holds {
        match self.numbers.max(self.lists).max(self.texts) {
            0 => Holds::Other,
            most if most == self.lists && self.has_floats => Holds::FloatList,
            most if most == self.lists => Holds::IntegerList,
            // Titles and tokens are seldom fractions, so a tenth is enough to show damaged coordinates.
            most if most <= self.numbers * 10 && self.has_floats => Holds::Float,
            most if most == self.numbers => Holds::Integer,
            _ => Holds::Text,
        }
    }
}

/// The outcome of one pass over a table.
struct Census {
    rows: u64,
    empty_rows: u64,
    tallies: Vec<Tally>,
    /// Whether the rows differ in length.
    is_ragged: bool,
    /// Whether the id column needs text.
    has_text_ids: bool,
}

impl Census {
    fn take(path: &Path, layout: &Layout, subject: Subject<'_>, id: Option<usize>) -> Result<Self> {
        let of_vectors = matches!(subject, Subject::Vectors(_));
        let is_free_form = !of_vectors && layout.names.is_none();
        if layout.width > 2 * MAX_DIM && !is_free_form {
            return Err(Error::format(format!(
                "has {} columns; at most {MAX_DIM} are supported",
                layout.width
            )));
        }
        let tallies = vec![Tally::default(); layout.width.min(2 * MAX_DIM)];
        let mut census = Self { rows: 0, empty_rows: 0, tallies, is_ragged: false, has_text_ids: false };
        let (mut input, mut total_line, mut sum) = (layout.rows(path)?, None, 0.0);
        while let Some(row) = input.next_row()? {
            if row.len() > layout.width && !is_free_form {
                let cause = format!("has {} fields where {} are expected", row.len(), layout.width);
                return Err(Error::format(cause).at_row(census.rows).at_line(row.line));
            }
            census.is_ragged |= row.len() != census.tallies.len();
            census.has_text_ids =
                census.has_text_ids || id.is_some_and(|id| field::is_text_id(row.field(id)));
            census.tallies.iter_mut().zip(row.fields()).for_each(|(tally, field)| tally.add(field, row.line));
            let is_total =
                TOTAL_LABELS.iter().any(|label| row.field(0).eq_ignore_ascii_case(label.as_bytes()));
            // Without a header, the label may be a token like any other.
            let value = field::number(row.field(1)).unwrap_or(f64::NAN);
            let is_plausible = layout.names.is_some() || (value - sum).abs() <= 1e-3 * value.abs();
            total_line = (is_total && is_plausible && layout.numbers > 0).then_some(row.line);
            sum += value;
            census.rows += 1;
        }
        if let Some(line) = total_line {
            let cause = "the last row is labelled as a total; remove it, or move it up if it is a vector";
            return Err(Error::format(cause).at_row(census.rows - 1).at_line(line));
        }
        Ok(Self { empty_rows: input.empty_rows(), ..census })
    }

    /// Whether the first fields are tokens, of which any may look like a number.
    fn has_tokens(&self, layout: &Layout) -> bool {
        let Some(first) = self.tallies.first() else { return false };
        match layout.declared {
            Some((_, dim)) => dim < layout.width,
            // A few words among fractions are damaged coordinates.
            None => {
                layout.allows_tokens()
                    && first.texts > 0
                    && !(first.has_floats && first.numbers > first.texts)
            }
        }
    }

    /// Refuses coordinates whose marks could be read in two ways.
    fn check_marks(&self, taken: &[usize], separator: u8) -> Result<()> {
        let merged = |pick: fn(&Tally) -> &MarkUse| {
            let uses = || taken.iter().map(|&index| pick(&self.tallies[index]));
            let first = uses().filter_map(|usage| usage.first.as_ref()).min_by_key(|(line, _)| *line)?;
            Some((first, uses().any(|usage| usage.is_decimal)))
        };
        let ambiguous = |(line, number): &(u64, Vec<u8>)| {
            let cause = "may hold a decimal mark or a thousands separator; save with commas between the fields, \
                         decimal points and no grouping";
            Err(Error::format(format!("{} {cause}", quoted(number))).at_line(*line))
        };
        match (merged(|tally| &tally.point), merged(|tally| &tally.comma)) {
            (Some((point, _)), Some((comma, _))) => {
                let cause =
                    format!("{} and {} have different decimal marks", quoted(&point.1), quoted(&comma.1));
                Err(Error::format(cause).at_line(point.0.max(comma.0)))
            }
            (Some((point, false)), None) if separator == b';' => ambiguous(point),
            (None, Some((comma, false))) if separator != b';' => ambiguous(comma),
            _ => Ok(()),
        }
    }
}

pub(crate) fn open(path: &Path, extension: &str, subject: Subject<'_>) -> Result<Table> {
    let layout = Layout::survey(path, extension, subject)?;
    // Columns without a header are named by their numbers, from 0.
    let name = |index: usize| layout.names.as_ref().map_or(index.to_string(), |names| names[index].clone());
    let id = match subject {
        Subject::Vectors(options) => options.id_column.as_ref(),
        _ => None,
    };
    let id = id.and_then(|id| (0..layout.width).find(|&index| name(index).eq_ignore_ascii_case(id)));
    let census = Census::take(path, &layout, subject, id)?;
    if let Some((declared, _)) = layout.declared.filter(|&(rows, _)| rows != census.rows) {
        return Err(Error::format(format!(
            "the first line claims {declared} rows, and there are {}",
            census.rows
        )));
    }
    // A lone line is the header of an empty list only if it names an id column.
    if let (Subject::Integers, 0, Some(names)) = (subject, census.rows, &layout.names)
        && !names.iter().flat_map(|name| name.split(['\t', ';', '|', ' '])).any(crate::names::is_id)
    {
        field::id(names[0].as_bytes())?;
    }

    let column = |name, holds| Column { name, holds, rows: census.rows, width: None };
    let mut columns: Vec<_> =
        census.tallies.iter().enumerate().map(|(index, tally)| column(name(index), tally.holds())).collect();
    if census.has_tokens(&layout) && id != Some(0) {
        columns[0].holds = Holds::Text;
    }
    if let Some(id) = id {
        columns[id].holds = if census.has_text_ids { Holds::Text } else { Holds::Integer };
    }
    let of_vectors = matches!(subject, Subject::Vectors(_));
    let is_flat = !of_vectors && layout.names.is_none() && (census.is_ragged || census.rows == 1);
    if is_flat {
        columns = vec![column(String::new(), Holds::IntegerList)];
    }
    let mut notes = layout.notes.clone();
    if census.empty_rows > 0 {
        notes.push(format!("skipped {} row(s) of empty fields", census.empty_rows));
    }
    let form = if layout.names.is_some() { Form::Named } else { Form::Headerless };
    let has_numbers: Vec<_> = columns
        .iter()
        .enumerate()
        .map(|(index, column)| of_vectors && column.holds.is_number() && Some(index) != id)
        .collect();
    let (path, has_apostrophes) = (path.to_owned(), ["csv", "tsv"].contains(&extension));
    let open = move |columns: &[usize]| -> Result<Box<dyn Reader>> {
        let numbers: Vec<_> = columns.iter().copied().filter(|&index| has_numbers[index]).collect();
        census.check_marks(&numbers, layout.separator)?;
        let fields = Fields {
            columns: (!is_flat).then(|| columns.to_vec()),
            is_padded: layout.is_padded,
            has_apostrophes,
        };
        Ok(Box::new(TableReader { rows: layout.rows(&path)?, fields }))
    };
    Ok(Table { notes, ..Table::new(form, columns, Box::new(open)) })
}

struct Fields {
    /// `None` makes all fields of a row one list.
    columns: Option<Vec<usize>>,
    is_padded: bool,
    /// Whether an apostrophe may keep a spreadsheet from running a cell.
    has_apostrophes: bool,
}

impl Fields {
    fn visit(&self, record: &Record, index: usize, visit: impl FnOnce(Cell<'_>) -> Result<()>) -> Result<()> {
        let text = record.unescaped(index);
        visit(match if self.is_padded && !record.is_quoted(index) { field::trim(&text) } else { &text } {
            [] if !record.is_quoted(index) => {
                if index < record.len() {
                    Cell::Null
                } else {
                    Cell::Absent
                }
            }
            [b'\'', rest @ ..] if self.has_apostrophes && field::needs_apostrophe(rest) => Cell::Text(rest),
            text => Cell::Text(text),
        })
    }
}

struct TableReader {
    rows: Rows,
    fields: Fields,
}

impl Reader for TableReader {
    fn read(&mut self, rows: usize, visit: &mut Visit<'_>) -> Result<()> {
        for row in 0..rows {
            let record = self.rows.next_row()?.ok_or_else(Error::changed)?;
            let mut field = |column, index| self.fields.visit(record, index, |cell| visit(column, row, cell));
            let visited = match &self.fields.columns {
                Some(columns) => {
                    columns.iter().enumerate().try_for_each(|(column, &index)| field(column, index))
                }
                None => (0..record.len()).try_for_each(|index| field(0, index)),
            };
            visited.map_err(|error| error.at_row(row as u64).at_line(record.line))?;
        }
        Ok(())
    }
}
