//! Vectors in CSV, TSV, word2vec, GloVe and other tables of text.

use std::path::Path;

use super::field::{self, Kind};
use super::layout::{Layout, Rows, Subject};
use super::records::Record;
use crate::columns::{self, Column, Holds, VectorColumns};
use crate::error::quoted;
use crate::source::{MAX_DIM, RowReader, Source};
use crate::{Error, ReadOptions, Result};

/// How spreadsheets label a last row of sums.
const TOTAL_LABELS: [&str; 3] = ["total", "grand total", "sum"];

/// What one column holds over the whole file.
#[derive(Clone, Default)]
struct Tally {
    numbers: u64,
    lists: u64,
    texts: u64,
    has_floats: bool,
    first_list_length: Option<usize>,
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
            self.first_list_length.get_or_insert_with(|| field::items(field).count());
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
pub(super) struct Census {
    pub(super) rows: u64,
    empty_rows: u64,
    tallies: Vec<Tally>,
}

impl Census {
    pub(super) fn take(path: &Path, layout: &Layout) -> Result<Self> {
        if layout.width > 2 * MAX_DIM {
            return Err(Error::format(format!(
                "has {} columns; at most {MAX_DIM} are supported",
                layout.width
            )));
        }
        let mut tallies = vec![Tally::default(); layout.width];
        let (mut input, mut rows, mut total_line) = (layout.rows(path)?, 0, None);
        while let Some(row) = input.next_row()? {
            if row.len() > layout.width {
                let cause = format!("has {} fields where {} are expected", row.len(), layout.width);
                return Err(Error::format(cause).at_row(rows).at_line(row.line));
            }
            tallies.iter_mut().zip(row.fields()).for_each(|(tally, field)| tally.add(field, row.line));
            let is_total =
                TOTAL_LABELS.iter().any(|label| row.field(0).eq_ignore_ascii_case(label.as_bytes()));
            total_line = (is_total && layout.names.is_some()).then_some(row.line);
            rows += 1;
        }
        if let Some(line) = total_line {
            let cause = "the last row is labelled as a total; remove it, or move it up if it is a vector";
            return Err(Error::format(cause).at_row(rows - 1).at_line(line));
        }
        Ok(Self { rows, empty_rows: input.empty_rows(), tallies })
    }

    /// Columns without a header are named by their numbers, from 0.
    pub(super) fn columns(&self, layout: &Layout) -> Vec<Column> {
        let name =
            |index: usize| layout.names.as_ref().map_or(index.to_string(), |names| names[index].clone());
        self.tallies
            .iter()
            .enumerate()
            .map(|(i, tally)| Column { name: name(i), holds: tally.holds() })
            .collect()
    }

    /// Whether the first fields are tokens, of which any may look like a number.
    fn has_tokens(&self, layout: &Layout) -> bool {
        let first = &self.tallies[0];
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

pub(crate) fn open(path: &Path, options: &ReadOptions) -> Result<Source> {
    let layout = Layout::survey(path, Subject::Vectors)?;
    let census = Census::take(path, &layout)?;
    if let Some((declared, _)) = layout.declared.filter(|&(rows, _)| rows != census.rows) {
        return Err(Error::format(format!(
            "the first line claims {declared} rows, and there are {}",
            census.rows
        )));
    }
    if census.rows == 0 {
        return Ok(Source::empty());
    }
    let mut columns = census.columns(&layout);
    let has_tokens = census.has_tokens(&layout);
    if has_tokens && (options.id_column.as_deref() != Some("0") || census.tallies[0].texts > 0) {
        columns[0].holds = Holds::Text;
    }
    let id = columns::id_column(&columns, options)?;
    let (vector, note) = columns::vector_columns(&columns, id, options)?;
    let mut notes = layout.notes.clone();
    let dim = match &vector {
        VectorColumns::List(index) => census.tallies[*index].first_list_length.unwrap_or(0),
        VectorColumns::Wide(taken) => {
            census.check_marks(taken, layout.separator)?;
            if layout.names.is_none() {
                check_no_gap(taken, id)?;
            }
            taken.len()
        }
    };
    if layout.names.is_some() || dim + usize::from(has_tokens) < layout.width {
        notes.extend(note);
    }
    if census.empty_rows > 0 {
        notes.push(format!("skipped {} row(s) of empty fields", census.empty_rows));
    }
    let coordinates = layout.names.as_ref().and_then(|_| vector.coordinate_names(&columns));
    let path = path.to_owned();
    let open = move || -> Result<Box<dyn RowReader>> {
        Ok(Box::new(TableReader { rows: layout.rows(&path)?, vector: vector.clone(), id, dim }))
    };
    Ok(Source { notes, coordinates, ..Source::new(census.rows, dim as u64, Box::new(open))? })
}

/// Without a header to vouch for it, a column of anything else among the coordinates means damage.
fn check_no_gap(taken: &[usize], id: Option<usize>) -> Result<()> {
    let is_gap = |index: &usize| taken.binary_search(index).is_err() && Some(*index) != id;
    match (taken[0]..taken[taken.len() - 1]).find(is_gap) {
        None => Ok(()),
        Some(gap) => Err(Error::format(format!(
            "column {gap}, counted from 0, lies between coordinates but holds no numbers; mend it or add a header"
        ))),
    }
}

struct TableReader {
    rows: Rows,
    vector: VectorColumns,
    id: Option<usize>,
    dim: usize,
}

fn read_vector(row: &Record, columns: &VectorColumns, out: &mut [f32]) -> Result<()> {
    match columns {
        VectorColumns::List(index) => field::vector(row.field(*index), out),
        VectorColumns::Wide(taken) => {
            let present = taken.partition_point(|&index| index < row.len());
            for (slot, &index) in out.iter_mut().zip(&taken[..present]) {
                *slot = field::value(row.field(index))?;
            }
            if present == out.len() { Ok(()) } else { Err(Error::wrong_length(present, out.len())) }
        }
    }
}

impl RowReader for TableReader {
    fn fill(&mut self, values: &mut [f32], ids: &mut [i64]) -> Result<()> {
        for (index, vector) in values.chunks_exact_mut(self.dim).enumerate() {
            let row = self.rows.next_row()?.ok_or_else(Error::changed)?;
            let locate = |error: Error| error.at_row(index as u64).at_line(row.line);
            read_vector(row, &self.vector, vector).map_err(locate)?;
            if let Some(column) = self.id {
                ids[index] = field::id(row.field(column)).map_err(locate)?;
            }
        }
        Ok(())
    }
}
