//! Ids in text: one column of a table with a header, or else every field.

use std::path::Path;

use super::field::{self, Kind};
use super::layout::{Layout, Subject};
use super::table::Census;
use crate::Result;
use crate::columns::{self, is_id_name, text_ids};
use crate::error::quoted;

pub(crate) fn read(path: &Path) -> Result<Vec<i64>> {
    let layout = Layout::survey(path, Subject::Ids)?;
    let mut column = None;
    if let Some(names) = &layout.names {
        let census = Census::take(path, &layout)?;
        if census.rows == 0 {
            // A lone line is the header of an empty table only if it names an id column.
            let is_header = names.iter().flat_map(|name| name.split(['\t', ';', '|', ' '])).any(is_id_name);
            return if is_header {
                Ok(Vec::new())
            } else {
                Err(text_ids(&format!("the id {}", quoted(&names[0]))))
            };
        }
        column = Some(columns::only_id_column(&census.columns(&layout))?);
    }
    let (mut rows, mut ids) = (layout.rows(path)?, Vec::new());
    let mut number = 0;
    while let Some(row) = rows.next_row()? {
        for index in column.map_or(0..row.len(), |column| column..column + 1) {
            append(row.field(index), &mut ids).map_err(|error| error.at_row(number).at_line(row.line))?;
        }
        number += 1;
    }
    Ok(ids)
}

/// Appends a field's id, or the ids of its list.
pub(super) fn append(field: &[u8], ids: &mut Vec<i64>) -> Result<()> {
    match field::id(field) {
        Ok(id) => ids.push(id),
        Err(_) if field::bracketed(field).is_some() || Kind::of(field) == Kind::IntegerList => {
            for item in field::items(field) {
                ids.push(field::id(item)?);
            }
        }
        Err(error) => return Err(error),
    }
    Ok(())
}
