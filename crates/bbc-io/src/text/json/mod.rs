//! JSON Lines and JSON documents. `values` cuts the text, and `rows` makes rows of the pieces.

mod rows;
mod values;

use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;

use self::rows::{Row, first_inside};
use self::values::Values;
use crate::field::Kind;
use crate::table::{Cell, Column, Form, Holds, Reader, Table, Visit};
use crate::{Error, Result};

/// The rows whose fields make the columns.
const SAMPLE_ROWS: u64 = 100;

fn holds(value: &str) -> Holds {
    match (value.chars().next(), first_inside(value), Kind::of(value.as_bytes())) {
        (Some('"'), ..) | (_, Some('"'), _) => Holds::Text,
        (Some('{'), ..) | (_, Some('{'), _) => Holds::Other,
        (_, Some('['), _) => Holds::Tensor,
        (.., Kind::Integer) => Holds::Integer,
        (.., Kind::Float) => Holds::Float,
        (.., Kind::IntegerList) => Holds::IntegerList,
        (.., Kind::FloatList) => Holds::FloatList,
        (.., Kind::Missing | Kind::Text) => Holds::Other,
    }
}

fn add_types(row: &Row, types: &mut IndexMap<String, Holds>) {
    for (name, value) in row {
        let known = types.entry(name.clone()).or_insert(Holds::Other);
        *known = match (*known, holds(value)) {
            (Holds::Other, new)
            | (Holds::Integer, new @ (Holds::Float | Holds::Text))
            | (Holds::IntegerList, new @ Holds::FloatList) => new,
            (old, _) => old,
        };
    }
}

pub(crate) fn open(path: &Path) -> Result<Table> {
    let (mut values, mut types, mut count, mut document) = (Values::open(path)?, IndexMap::new(), 0, None);
    let mut next = values.next()?;
    while let Some((value, line)) = next {
        let is_first_object = count == 0 && value.starts_with('{') && !values.has_arrays();
        next = values.next().map_err(|error| error.at_row(count + 1))?;
        let locate = |error: Error| error.at_row(count).at_line(line);
        if is_first_object && next.is_none() {
            document = rows::of_document(&value).map_err(|error| error.at_line(line))?.map(Arc::new);
        }
        if count >= SAMPLE_ROWS && !rows::may_be_several(&value) {
            count += 1;
            continue;
        }
        let rows =
            document.clone().map_or_else(|| rows::of_value(&value).map(Arc::new), Ok).map_err(locate)?;
        rows.iter()
            .take(SAMPLE_ROWS.saturating_sub(count) as usize)
            .for_each(|row| add_types(row, &mut types));
        count += rows.len() as u64;
    }

    let names: Vec<_> = types.keys().cloned().collect();
    let mut notes = Vec::new();
    if types.contains_key("custom_id") {
        notes.push(
            "a batch's output may be in another order than its input; custom_id holds the ids".to_owned(),
        );
    }
    let columns =
        types.into_iter().map(|(name, holds)| Column { name, holds, rows: count, width: None }).collect();
    let path = path.to_owned();
    let open = move |columns: &[usize]| -> Result<Box<dyn Reader>> {
        let (names, values) =
            (columns.iter().map(|&index| names[index].clone()).collect(), Values::open(&path)?);
        Ok(Box::new(JsonReader {
            values,
            names,
            rows: document.clone().unwrap_or_default(),
            used: 0,
            line: None,
        }))
    };
    Ok(Table { notes, ..Table::new(Form::Json, columns, Box::new(open)) })
}

struct JsonReader {
    values: Values,
    names: Vec<String>,
    /// The rows of the current value or of the whole document, how many of them are read, and where they start.
    rows: Arc<Vec<Row>>,
    used: usize,
    line: Option<u64>,
}

impl JsonReader {
    fn read_row(&mut self, visit: &mut dyn FnMut(usize, Cell<'_>) -> Result<()>) -> Result<()> {
        while self.used == self.rows.len() {
            let (value, line) = self.values.next()?.ok_or_else(Error::changed)?;
            self.line = Some(line);
            (self.rows, self.used) = (Arc::new(rows::of_value(&value)?), 0);
        }
        for (column, name) in self.names.iter().enumerate() {
            match self.rows[self.used].get(name).map(String::as_str) {
                None => visit(column, Cell::Absent)?,
                Some("null") => visit(column, Cell::Null)?,
                Some(list) if first_inside(list) == Some('"') => {
                    Cell::visit_texts(rows::elements(list)?.into_iter().map(rows::text), |cell| {
                        visit(column, cell)
                    })?
                }
                Some(empty) if first_inside(empty) == Some(']') => visit(column, Cell::EMPTY_LIST)?,
                Some(value) if value.starts_with('"') => {
                    visit(column, Cell::Text(rows::text(value)?.as_bytes()))?
                }
                Some(value) => visit(column, Cell::Text(value.as_bytes()))?,
            }
        }
        self.used += 1;
        Ok(())
    }
}

impl Reader for JsonReader {
    fn read(&mut self, rows: usize, visit: &mut Visit<'_>) -> Result<()> {
        (0..rows).try_for_each(|row| {
            let read = self.read_row(&mut |column, cell| visit(column, row, cell));
            read.map_err(|error| self.line.into_iter().fold(error.at_row(row as u64), Error::at_line))
        })
    }
}
