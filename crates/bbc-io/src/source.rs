//! A table and the choice among its columns, read as vectors with ids.

use crate::choose::Choice;
use crate::error::quoted;
use crate::ids::Ids;
use crate::table::{Cell, Form, Holds, MAX_DIM, Reader, Table};
use crate::text::field;
use crate::{Error, Result};

pub(crate) struct Source {
    pub(crate) table: Table,
    pub(crate) choice: Choice,
    pub(crate) rows: u64,
    /// Unknown only in a file without rows.
    pub(crate) dim: Option<usize>,
}

impl Source {
    pub(crate) fn new(table: Table, choice: Choice) -> Result<Self> {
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
            reader.read(1, &mut |column, _, cell| match column {
                0 if *dim.insert(cell.len() as u64) <= MAX_DIM as u64 => {
                    source.vector(cell, &mut vec![0.0; cell.len()])
                }
                _ => Ok(()),
            })?;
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
        let (dim, id_column, ids_before) = (self.dim.unwrap_or(1), self.choice.vector.len(), ids.len());
        reader.read(values.len() / dim, &mut |column, row, cell| {
            if column == id_column {
                ids.push(cell)?;
                let is_one = ids.len() == ids_before + row + 1;
                return if is_one { Ok(()) } else { Err(Error::format("does not have exactly one id")) };
            }
            if !self.choice.is_wide {
                return self.vector(cell, &mut values[row * dim..][..dim]);
            }
            let value = &mut values[row * dim + column..][..1];
            let read = match cell {
                Cell::Text(text) => field::value(field::trim(text)).map(|number| value[0] = number),
                Cell::Numbers(element, bytes) => element.to_values(bytes, value),
                Cell::Texts(texts) => Err(Error::wrong_length(texts.len(), 1)),
                Cell::Null => Err(Error::format("a value is missing")),
                Cell::Absent => return Err(Error::wrong_length(column, dim)),
            };
            read.map_err(|error| error.in_column(&self.table.columns[self.choice.vector[column]].name))
        })
    }

    fn vector(&self, cell: Cell<'_>, out: &mut [f32]) -> Result<()> {
        let name = &self.table.columns[self.choice.vector[0]].name;
        let read = match cell {
            Cell::Numbers(element, bytes) => element.to_values(bytes, out),
            Cell::Text(text) => field::vector(field::trim(text), out),
            Cell::Texts(texts) => field::values(texts.iter().map(|text| field::trim(text)), out),
            Cell::Null => return Err(Error::format(format!("column {} is null", quoted(name)))),
            Cell::Absent if name.is_empty() => Err(Error::format("is an object, unlike the first row")),
            Cell::Absent => return Err(Error::format(format!("has no field {}", quoted(name)))),
        };
        read.map_err(|error| error.in_column(name))
    }
}

pub(crate) fn checked_dim(dim: u64) -> Result<usize> {
    if (1..=MAX_DIM as u64).contains(&dim) {
        Ok(dim as usize)
    } else {
        Err(Error::format(format!("vectors have {dim} dimensions; 1 to {MAX_DIM} are supported")))
    }
}
