//! JSON Lines: on each line a bare array, or an object with an array among its fields.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::value::RawValue;

use super::field::{self, Kind};
use super::ids;
use super::lines::Lines;
use crate::columns::{self, Column, Holds};
use crate::error::quoted;
use crate::source::{RowReader, Source};
use crate::{Error, ReadOptions, Result};

/// The name under which a line that is not an object has its one field.
const WHOLE_LINE: &str = "";

/// A line's fields, each as its JSON text.
struct Fields<'a>(BTreeMap<String, &'a str>);

impl<'a> Fields<'a> {
    fn parse(line: &'a str) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Error::format(format!("is not JSON Lines, with one array or object on each line: {cause}"))
        };
        if line.starts_with('{') {
            let object: BTreeMap<String, &RawValue> = serde_json::from_str(line)
                .map_err(|error| invalid(&error.to_string().replace("at line 1 column", "at character")))?;
            return Ok(Self(object.into_iter().map(|(name, value)| (name, value.get())).collect()));
        }
        if line.starts_with('[') && (!line.ends_with(']') || line[1..].contains(['[', '{'])) {
            return Err(invalid(&quoted(line)));
        }
        Ok(Self(BTreeMap::from([(WHOLE_LINE.to_owned(), line)])))
    }

    fn columns(&self) -> Vec<Column> {
        let holds = |value: &str| match Kind::of(value.as_bytes()) {
            _ if value.starts_with('"') => Holds::Text,
            _ if value.starts_with('{') => Holds::Other,
            Kind::Integer => Holds::Integer,
            Kind::Float => Holds::Float,
            Kind::IntegerList => Holds::IntegerList,
            Kind::FloatList => Holds::FloatList,
            Kind::Missing | Kind::Text => Holds::Other,
        };
        self.0.iter().map(|(name, value)| Column { name: name.clone(), holds: holds(value) }).collect()
    }

    fn get(&self, name: &str) -> Result<&'a [u8]> {
        let missing = || match name {
            WHOLE_LINE => Error::format("is an object, unlike the first row"),
            _ => Error::format(format!("has no field {}", quoted(name))),
        };
        self.0.get(name).map(|value| value.as_bytes()).ok_or_else(missing)
    }
}

/// Python writes `NaN` and `Infinity`, which JSON lacks. Outside strings, this makes them `null`.
fn null_non_finite(line: &str) -> String {
    let mut json = String::with_capacity(line.len());
    let (mut rest, mut in_string, mut escaped) = (line, false, false);
    while let Some(letter) = rest.chars().next() {
        let word =
            ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| !in_string && rest.starts_with(word));
        match word {
            Some(_) => json.push_str("null"),
            None => json.push(letter),
        }
        in_string ^= letter == '"' && !escaped;
        escaped = letter == '\\' && !escaped;
        rest = &rest[word.map_or(letter.len_utf8(), str::len)..];
    }
    json
}

struct JsonRows {
    lines: Lines,
    line: Vec<u8>,
}

impl JsonRows {
    fn open(path: &Path) -> Result<Self> {
        Ok(Self { lines: Lines::open(path)?, line: Vec::new() })
    }

    /// Moves to the next line that is not blank. Returns whether there was one.
    fn advance(&mut self) -> Result<bool> {
        loop {
            self.line.clear();
            if !self.lines.append_to(&mut self.line)? {
                return Ok(false);
            }
            if !self.line.trim_ascii().is_empty() {
                return Ok(true);
            }
        }
    }

    /// Hands the current line's fields to `read`, and marks an error with `row` and the line.
    fn with_fields<T>(&self, row: u64, read: impl FnOnce(Fields<'_>) -> Result<T>) -> Result<T> {
        let line = String::from_utf8_lossy(self.line.trim_ascii());
        let outcome = match Fields::parse(&line) {
            Ok(fields) => read(fields),
            Err(_) => Fields::parse(&null_non_finite(&line)).and_then(read),
        };
        outcome.map_err(|error| error.at_row(row).at_line(self.lines.number()))
    }
}

pub(crate) fn open(path: &Path, options: &ReadOptions) -> Result<Source> {
    let mut input = JsonRows::open(path)?;
    if !input.advance()? {
        return Ok(Source::empty());
    }
    let (vector, id, dim) = input.with_fields(0, |fields| {
        let columns = fields.columns();
        let id = columns::id_column(&columns, options)?.map(|index| columns[index].name.clone());
        let vector = match &columns[..] {
            [only] if only.name == WHOLE_LINE => 0,
            _ => columns::list_column(&columns, options)?.ok_or_else(|| columns::no_vectors(&columns))?,
        };
        let vector = columns[vector].name.clone();
        let dim = field::items(fields.get(&vector)?).count();
        Ok((vector, id, dim))
    })?;
    let mut rows = 1;
    while input.advance()? {
        rows += 1;
    }
    let path = path.to_owned();
    let open = move || -> Result<Box<dyn RowReader>> {
        Ok(Box::new(JsonReader {
            input: JsonRows::open(&path)?,
            vector: vector.clone(),
            id: id.clone(),
            dim,
        }))
    };
    Source::new(rows, dim as u64, Box::new(open))
}

struct JsonReader {
    input: JsonRows,
    vector: String,
    id: Option<String>,
    dim: usize,
}

impl RowReader for JsonReader {
    fn fill(&mut self, values: &mut [f32], ids: &mut [i64]) -> Result<()> {
        for (row, vector) in values.chunks_exact_mut(self.dim).enumerate() {
            if !self.input.advance()? {
                return Err(Error::changed());
            }
            self.input.with_fields(row as u64, |fields| {
                if let Some(name) = &self.id {
                    ids[row] = field::id(fields.get(name)?)?;
                }
                field::vector(fields.get(&self.vector)?, vector)
            })?;
        }
        Ok(())
    }
}

pub(crate) fn read_ids(path: &Path) -> Result<Vec<i64>> {
    let mut input = JsonRows::open(path)?;
    let (mut ids, mut chosen, mut row) = (Vec::new(), None, 0);
    while input.advance()? {
        input.with_fields(row, |fields| {
            let name = match &chosen {
                Some(name) => name,
                None if fields.get(WHOLE_LINE).is_ok() => chosen.insert(WHOLE_LINE.to_owned()),
                None => {
                    let mut columns = fields.columns();
                    chosen.insert(columns.swap_remove(columns::only_id_column(&columns)?).name)
                }
            };
            ids::append(fields.get(name)?, &mut ids)
        })?;
        row += 1;
    }
    Ok(ids)
}
