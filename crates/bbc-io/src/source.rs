//! A table and the choice among its columns, read as vectors with ids.

use crate::choose::Choice;
use crate::error::quoted;
use crate::field;
use crate::ids::Ids;
use crate::table::{Cell, Form, Holds, MAX_DIM, Reader, Table, checked_dim};
use crate::{Error, Result};

pub(crate) struct Source {
    pub(crate) table: Table,
    pub(crate) choice: Choice,
    pub(crate) rows: u64,
    /// Unknown only in a file without rows.
    pub(crate) dim: Option<usize>,
}

impl Source {
    /// Among `documents`, a row may hold several vectors.
    pub(crate) fn new(table: Table, choice: Choice, documents: bool) -> Result<Self> {
        let rows = choice.vector.first().map_or(0, |&index| table.columns[index].rows);
        let mut source = Self { table, choice, rows, dim: None };
        let Some(&first) = source.choice.vector.first() else { return Ok(source) };
        let mut reader = source.reader()?;
        if let Some(ids) =
            source.choice.id.map(|index| source.table.columns[index].rows).filter(|&ids| ids != rows)
        {
            return Err(Error::format(format!("has {ids} ids for {rows} vectors")));
        }
        let mut dim = if source.choice.is_wide {
            Some(source.choice.vector.len() as u64)
        } else {
            source.table.columns[first].width
        };
        if dim.is_none() && rows > 0 {
            let mut measure = |cell: Cell<'_>| match *dim.get_or_insert(cell.len() as u64) {
                dim if dim <= MAX_DIM as u64 => source.vector(cell, &mut vec![0.0; dim as usize]),
                _ => Ok(()),
            };
            reader.read(1, &mut |column, _, cell| match column {
                0 if documents => cell.for_each_vector(&mut measure),
                0 => measure(cell),
                _ => Ok(()),
            })?;
            if dim.is_none() {
                return Err(Error::format("the document has no vectors").at_row(0));
            }
        }
        source.dim = dim.filter(|&dim| rows > 0 || dim > 0).map(checked_dim).transpose()?;
        Ok(source)
    }

    pub(crate) fn has_text_ids(&self) -> bool {
        self.choice.id.is_some_and(|index| self.table.columns[index].holds == Holds::Text)
    }

    /// The names of the coordinates' columns, if they have any.
    pub(crate) fn coordinates(&self) -> Option<Vec<&str>> {
        let names = self.choice.vector.iter().map(|&index| self.table.columns[index].name.as_str());
        (self.choice.is_wide && self.table.form != Form::Headerless).then(|| names.collect())
    }

    pub(crate) fn reader(&self) -> Result<Box<dyn Reader>> {
        (self.table.open)(&[&self.choice.vector, self.choice.id.as_slice()].concat())
    }

    /// Fills `values` with the next whole rows, and appends their ids.
    pub(crate) fn fill(&self, reader: &mut dyn Reader, values: &mut [f32], ids: &mut Ids) -> Result<()> {
        let (dim, id_column) = (self.dim.unwrap_or(1), self.choice.vector.len());
        reader.read(values.len() / dim, &mut |column, row, cell| {
            if column == id_column {
                return push_one(ids, cell);
            }
            if !self.choice.is_wide {
                return self.vector(cell, &mut values[row * dim..][..dim]);
            }
            let value = &mut values[row * dim + column..][..1];
            let read = match cell {
                Cell::Text(text) => field::value(field::trim(text)).map(|number| value[0] = number),
                Cell::Numbers(element, bytes) => element.to_values(bytes, value),
                Cell::Texts(_) | Cell::Vectors(..) => Err(Error::wrong_length(cell.len(), 1)),
                Cell::Null => Err(Error::format("a value is missing")),
                Cell::Absent => return Err(Error::wrong_length(column, dim)),
            };
            read.map_err(|error| error.in_column(&self.table.columns[self.choice.vector[column]].name))
        })
    }

    /// Whether each row is a whole document, and not one of its vectors.
    pub(crate) fn has_whole_documents(&self) -> bool {
        self.choice.vector.first().is_some_and(|&index| self.table.columns[index].holds == Holds::Tensor)
    }

    /// Appends the vectors of the next row, and its id.
    pub(crate) fn append_document(
        &self,
        reader: &mut dyn Reader,
        values: &mut Vec<f32>,
        ids: &mut Ids,
    ) -> Result<()> {
        let dim = self.dim.unwrap_or(1);
        let mut append = |read: &mut dyn FnMut(&mut [f32]) -> Result<()>| {
            let start = values.len();
            values.try_reserve(dim)?;
            values.resize(start + dim, 0.0);
            read(&mut values[start..])
        };
        if self.choice.is_wide {
            return append(&mut |vector| self.fill(reader, vector, ids));
        }
        reader.read(1, &mut |column, _, cell| match column {
            0 => cell.for_each_vector(|cell| append(&mut |vector| self.vector(cell, vector))),
            _ => push_one(ids, cell),
        })
    }

    fn vector(&self, cell: Cell<'_>, out: &mut [f32]) -> Result<()> {
        let name = &self.table.columns[self.choice.vector[0]].name;
        let read = match cell {
            Cell::Numbers(element, bytes) => element.to_values(bytes, out),
            Cell::Text(text) => field::vector(field::trim(text), out),
            Cell::Texts(texts) => field::values(texts.iter().map(|text| field::trim(text)), out),
            Cell::Vectors(.., count) => {
                return Err(Error::format(format!(
                    "column {} holds {count} vectors in one row; pool them, give each a row, or build an index of documents",
                    quoted(name)
                )));
            }
            Cell::Null => return Err(Error::format(format!("column {} is null", quoted(name)))),
            Cell::Absent if name.is_empty() => Err(Error::format("is an object, unlike the first row")),
            Cell::Absent => return Err(Error::format(format!("has no field {}", quoted(name)))),
        };
        read.map_err(|error| error.in_column(name))
    }
}

fn push_one(ids: &mut Ids, cell: Cell<'_>) -> Result<()> {
    let before = ids.len();
    ids.push(cell)?;
    if ids.len() == before + 1 { Ok(()) } else { Err(Error::format("does not have exactly one id")) }
}
