//! Turns JSON values into rows of fields. A nested field has a dotted name.

use indexmap::IndexMap;
use serde_json::value::RawValue;

use crate::field::Kind;
use crate::names::{is_embedding, mentions_embedding};
use crate::{Error, Result};

/// Objects below this depth are left as they are.
const MAX_DEPTH: usize = 16;
/// The field that holds a row's name, in a document of named rows.
const KEY: &str = "key";

/// Each field as its JSON text. A value that is no object has one field, without a name.
pub(super) type Row = IndexMap<String, String>;

fn invalid(error: serde_json::Error) -> Error {
    Error::damaged("JSON", error.to_string().replace("at line 1 column", "at character"))
}

fn members(object: &str) -> Result<IndexMap<String, &str>> {
    let members: IndexMap<String, &RawValue> = serde_json::from_str(object).map_err(invalid)?;
    Ok(members.into_iter().map(|(name, value)| (name, value.get())).collect())
}

pub(super) fn elements(array: &str) -> Result<Vec<&str>> {
    Ok(serde_json::from_str::<Vec<&RawValue>>(array)
        .map_err(invalid)?
        .into_iter()
        .map(RawValue::get)
        .collect())
}

/// A string's content, or any other value as it is written.
pub(super) fn text(value: &str) -> Result<String> {
    if value.starts_with('"') { serde_json::from_str(value).map_err(invalid) } else { Ok(value.to_owned()) }
}

/// How the first element starts, if this is an array.
pub(super) fn first_inside(value: &str) -> Option<char> {
    value.strip_prefix('[')?.trim_start().chars().next()
}

fn flatten(name: &str, value: &str, depth: usize, row: &mut Row) -> Result<()> {
    if depth < MAX_DEPTH && value.starts_with('{') {
        let nested = |inner: &str| if name.is_empty() { inner.to_owned() } else { format!("{name}.{inner}") };
        return members(value)?
            .iter()
            .try_for_each(|(inner, value)| flatten(&nested(inner), value, depth + 1, row));
    }
    if depth < MAX_DEPTH
        && first_inside(value) == Some('{')
        && let [only] = elements(value)?[..]
    {
        return flatten(name, only, depth + 1, row);
    }
    row.insert(name.to_owned(), value.to_owned());
    Ok(())
}

fn row_of<'a>(fields: impl IntoIterator<Item = (impl AsRef<str>, &'a str)>) -> Result<Row> {
    let mut row = Row::new();
    fields.into_iter().try_for_each(|(name, value)| flatten(name.as_ref(), value, 0, &mut row)).map(|()| row)
}

/// Whether [`of_value`] could give several rows.
pub(super) fn may_be_several(value: &str) -> bool {
    value.contains("\"data\"")
}

/// One row, or one for each embedding in a response of OpenAI's.
pub(super) fn of_value(value: &str) -> Result<Vec<Row>> {
    let parse = |value: &str| {
        // An array of unlike things is a row whose fields have numbers for names.
        if value.starts_with('[') && value[1..].contains(['[', '"']) {
            let items = elements(value)?;
            let kind = |item: &&str| item.find(['[', '{', '"']).map(|at| item.as_bytes()[at]);
            if items.iter().any(|item| kind(item) != kind(&items[0])) {
                return Ok(vec![row_of(
                    items.into_iter().enumerate().map(|(at, item)| (at.to_string(), item)),
                )?]);
            }
        }
        let mut row = row_of([("", value)])?;
        let is_response = |(name, value): (&String, &String)| {
            name.rsplit('.').next() == Some("data")
                && first_inside(value) == Some('{')
                && value.contains("\"embedding\"")
        };
        let found = row.iter().position(is_response);
        let Some((name, data)) = found.and_then(|at| row.shift_remove_index(at)) else {
            return Ok(vec![row]);
        };
        elements(&data)?
            .into_iter()
            .map(|item| Ok(row.clone().into_iter().chain(row_of([(&name, item)])?).collect()))
            .collect()
    };
    parse(value).or_else(|_: Error| parse(&null_non_finite(value)))
}

/// The rows of a file that is one object, if that holds a table and not a row.
pub(super) fn of_document(object: &str) -> Result<Option<Vec<Row>>> {
    let cleaned = members(object).is_err().then(|| null_non_finite(object));
    let object = cleaned.as_deref().unwrap_or(object);
    let top = members(object)?;
    let keyed = |key: &str, row: Row| {
        Row::from([(KEY.to_owned(), key.to_owned())]).into_iter().chain(row).collect::<Row>()
    };
    // A key that is an integer stays one.
    let key = |key: &str| {
        if key.parse::<i64>().is_ok_and(|id| id.to_string() == key) {
            key.into()
        } else {
            serde_json::json!(key).to_string()
        }
    };

    if let (Some(names), Some(data)) = (top.get("columns"), top.get("data")) {
        let names = elements(names)?.into_iter().map(text).collect::<Result<Vec<_>>>()?;
        return elements(data)?
            .into_iter()
            .map(|row| row_of(names.iter().zip(elements(row)?)))
            .collect::<Result<_>>()
            .map(Some);
    }
    if top.values().all(|value| value.starts_with('{')) {
        let inner = top.values().map(|value| members(value)).collect::<Result<Vec<_>>>()?;
        if let Some(first) =
            inner.first().filter(|first| inner.iter().all(|other| other.keys().eq(first.keys())))
        {
            let are_numbers =
                |members: &IndexMap<String, &str>| members.keys().all(|name| name.parse::<i64>().is_ok());
            if are_numbers(first) && are_numbers(&top) {
                return Err(Error::format(
                    "has numbers for the names of both rows and columns; save it with orient=\"records\"",
                ));
            }
            let rows: Result<_> = if are_numbers(first) || top.keys().any(|name| is_embedding(name)) {
                let row = |name: &String| row_of(top.keys().zip(inner.iter().map(|column| column[name])));
                first.keys().map(|name| Ok(keyed(&key(name), row(name)?))).collect()
            } else {
                top.keys()
                    .zip(inner.clone())
                    .map(|(name, fields)| Ok(keyed(&key(name), row_of(fields)?)))
                    .collect()
            };
            return rows.map(Some);
        }
    }

    let fields = row_of([("", object)])?;
    let is_vector =
        |value: &str| first_inside(value) != Some('[') && Kind::of(value.as_bytes()) == Kind::FloatList;
    if fields.iter().any(|(name, value)| mentions_embedding(name) && is_vector(value)) {
        return Ok(None);
    }
    if top.len() > 1 && top.values().all(|value| value.starts_with('[') && is_vector(value)) {
        return top
            .iter()
            .map(|(name, value)| Ok(keyed(&key(name), row_of([("vector", *value)])?)))
            .collect::<Result<_>>()
            .map(Some);
    }
    // The largest field sets the number of rows, and every array of that length is a column.
    let largest = fields.values().max_by_key(|value| value.len());
    let Some(largest) = largest.filter(|value| matches!(first_inside(value), Some('[' | '{'))) else {
        return Ok(None);
    };
    let count = elements(largest)?.len();
    let columns = fields
        .iter()
        .filter_map(|(name, value)| Some((name, elements(value).ok().filter(|items| items.len() == count)?)));
    let columns: Vec<_> = columns.collect();
    (0..count)
        .map(|row| row_of(columns.iter().map(|(name, items)| (name, items[row]))))
        .collect::<Result<_>>()
        .map(Some)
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
