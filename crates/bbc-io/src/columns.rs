//! Chooses the vectors and the ids among a file's named columns, fields or arrays.

use crate::error::{quoted, quoted_list};
use crate::{Error, ReadOptions, Result};

/// Names that mean an id, the most telling first. VectorDBBench has `neighbors_id` beside the query's `id`.
const ID_NAMES: [&str; 8] = ["neighbors_id", "neighbors", "id", "ids", "_id", "doc_id", "docid", "idx"];

/// Names under which pandas saves its index.
const INDEX_NAMES: [&str; 4] = ["", "index", "unnamed: 0", "__index_level_0__"];

/// What a column holds in each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holds {
    FloatList,
    IntegerList,
    Float,
    Integer,
    Text,
    Other,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) holds: Holds,
}

impl Column {
    fn is_list(&self) -> bool {
        matches!(self.holds, Holds::FloatList | Holds::IntegerList)
    }

    fn is_number(&self) -> bool {
        matches!(self.holds, Holds::Float | Holds::Integer)
    }

    fn is_index(&self) -> bool {
        INDEX_NAMES.iter().any(|name| self.name.eq_ignore_ascii_case(name))
    }
}

/// Where a row's vector lies, as positions among the columns.
#[derive(Clone, Debug)]
pub(crate) enum VectorColumns {
    /// One column holds the whole vector.
    List(usize),
    /// Each of these columns holds one coordinate.
    Wide(Vec<usize>),
}

impl VectorColumns {
    pub(crate) fn coordinate_names(&self, columns: &[Column]) -> Option<Vec<String>> {
        let Self::Wide(taken) = self else { return None };
        Some(taken.iter().map(|&index| columns[index].name.clone()).collect())
    }
}

pub(crate) fn is_id_name(name: &str) -> bool {
    ID_NAMES.iter().any(|id| name.eq_ignore_ascii_case(id))
}

pub(crate) fn text_ids(what: &str) -> Error {
    Error::usage(format!(
        "{what} is text, and ids must be integers; use row numbers as ids and join the results to your table"
    ))
}

fn names(columns: &[Column], chosen: impl IntoIterator<Item = usize>) -> String {
    quoted_list(chosen.into_iter().map(|index| &columns[index].name))
}

fn positions(columns: &[Column], keep: impl Fn(&Column) -> bool) -> Vec<usize> {
    (0..columns.len()).filter(|&index| keep(&columns[index])).collect()
}

pub(crate) fn by_name(columns: &[Column], name: &str) -> Result<usize> {
    let mut found = positions(columns, |column| column.name == name);
    if found.is_empty() {
        found = positions(columns, |column| column.name.eq_ignore_ascii_case(name));
    }
    match found[..] {
        [index] => Ok(index),
        [] => Err(Error::usage(format!(
            "has no column {}; it has {}",
            quoted(name),
            names(columns, 0..columns.len())
        ))),
        _ => Err(Error::usage(format!("has several columns named {}", quoted(name)))),
    }
}

/// The column that the options name as holding one id for each row.
pub(crate) fn id_column(columns: &[Column], options: &ReadOptions) -> Result<Option<usize>> {
    let Some(name) = &options.id_column else { return Ok(None) };
    let index = by_name(columns, name)?;
    match columns[index].holds {
        Holds::Integer | Holds::Float => Ok(Some(index)),
        Holds::Text => Err(text_ids(&format!("column {}", quoted(name)))),
        _ => Err(Error::usage(format!("column {} does not hold one integer for each row", quoted(name)))),
    }
}

/// The column of vectors: the one named, or else the only list of floats, or else the only list.
pub(crate) fn list_column(columns: &[Column], options: &ReadOptions) -> Result<Option<usize>> {
    if let Some(name) = &options.column {
        let index = by_name(columns, name)?;
        if !columns[index].is_list() {
            return Err(Error::usage(format!("column {} does not hold vectors of numbers", quoted(name))));
        }
        return Ok(Some(index));
    }
    let mut lists = positions(columns, |column| column.holds == Holds::FloatList);
    if lists.is_empty() {
        lists = positions(columns, Column::is_list);
    }
    if lists.len() > 1 {
        let cause = format!("has several vector columns ({}); name the column to use", names(columns, lists));
        return Err(Error::usage(cause));
    }
    Ok(lists.pop())
}

pub(crate) fn no_vectors(columns: &[Column]) -> Error {
    Error::format(format!("holds no vectors of numbers among {}", names(columns, 0..columns.len())))
}

/// The vectors of a table, where they may also be spread over columns of numbers, and a note for the user
/// if they are.
pub(crate) fn vector_columns(
    columns: &[Column],
    id: Option<usize>,
    options: &ReadOptions,
) -> Result<(VectorColumns, Option<String>)> {
    let prefix = options.column.as_ref().and_then(|name| name.strip_suffix('*'));
    let mut taken = if let Some(prefix) = prefix {
        positions(columns, |column| column.is_number() && column.name.starts_with(prefix))
    } else if let Some(list) = list_column(columns, options)? {
        let floats = positions(columns, |column| column.holds == Holds::Float);
        if options.column.is_none() && columns[list].holds == Holds::IntegerList && floats.len() > 1 {
            let (list, floats) = (names(columns, [list]), names(columns, floats));
            return Err(Error::usage(format!(
                "the vectors may be {list} or the columns {floats}; name the column, or a prefix and a star"
            )));
        }
        return Ok((VectorColumns::List(list), None));
    } else {
        positions(columns, |column| column.is_number() && !column.is_index() && !is_id_name(&column.name))
    };
    taken.retain(|&index| Some(index) != id);
    if taken.is_empty() {
        return Err(no_vectors(columns));
    }
    let mut note = format!("took {} columns as coordinates: {}", taken.len(), names(columns, taken.clone()));
    let left: Vec<usize> = (0..columns.len())
        .filter(|index| taken.binary_search(index).is_err() && Some(*index) != id)
        .collect();
    if !left.is_empty() {
        note += &format!("; left out {}", names(columns, left));
    }
    Ok((VectorColumns::Wide(taken), Some(note)))
}

/// The column to read from a file of ids: the one with an id's name, or else the only one of integers.
pub(crate) fn only_id_column(columns: &[Column]) -> Result<usize> {
    let named = ID_NAMES
        .iter()
        .find_map(|name| columns.iter().position(|column| column.name.eq_ignore_ascii_case(name)));
    let unindexed = positions(columns, |column| !column.is_index() || columns.len() == 1);
    let mut integers = unindexed.clone();
    integers.retain(|&index| matches!(columns[index].holds, Holds::Integer | Holds::IntegerList));
    let index = match (named, &unindexed[..], &integers[..]) {
        (Some(index), ..) | (None, &[index], _) | (None, _, &[index]) => index,
        _ => {
            let all = names(columns, 0..columns.len());
            return Err(Error::usage(format!("cannot tell which of {all} holds the ids; name it \"id\"")));
        }
    };
    let name = format!("column {}", quoted(&columns[index].name));
    match columns[index].holds {
        Holds::Text => Err(text_ids(&name)),
        Holds::Other => Err(Error::usage(format!("{name} does not hold integers"))),
        _ => Ok(index),
    }
}
