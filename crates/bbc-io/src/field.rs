//! What one field of text holds: a number, an id, or a whole vector.

use crate::element::{narrow, whole};
use crate::error::quoted;
use crate::{Error, Result};

const UNICODE_MINUS: &str = "\u{2212}";
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
const MISSING: [&str; 12] =
    ["", "na", "n/a", "<na>", "null", "none", "#n/a", "#div/0!", "#name?", "#num!", "#ref!", "#value!"];

/// Brackets around a list, as JSON, Python, NumPy, PyTorch and PostgreSQL print them.
const BRACKETS: [(&str, u8); 5] =
    [("[", b']'), ("(", b')'), ("{", b'}'), ("array([", b']'), ("tensor([", b']')];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Missing,
    Integer,
    Float,
    IntegerList,
    FloatList,
    Text,
}

impl Kind {
    pub(crate) fn of(field: &[u8]) -> Self {
        let is_integers = |text: &[u8]| !text.iter().any(|&byte| byte == b'.' || byte.is_ascii_alphabetic());
        if number(field).is_some() {
            if is_integers(field) && !field.contains(&b',') { Self::Integer } else { Self::Float }
        } else if is_missing(field) {
            Self::Missing
        } else if is_formatted_number(field) {
            Self::Float
        } else if is_list(field) {
            if is_integers(field) { Self::IntegerList } else { Self::FloatList }
        } else {
            Self::Text
        }
    }

    pub(crate) fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Float)
    }

    pub(crate) fn is_list(self) -> bool {
        matches!(self, Self::IntegerList | Self::FloatList)
    }

    pub(crate) fn is_data(self) -> bool {
        self.is_number() || self.is_list()
    }
}

fn is_missing(field: &[u8]) -> bool {
    MISSING.iter().any(|missing| field.eq_ignore_ascii_case(missing.as_bytes()))
}

/// Whether this is a number as accounts show it: `1.234,5`, `(1.5)`, `1.5-` or `15%`. Such a field is refused when
/// it is read. As text, its column would be left out.
fn is_formatted_number(field: &[u8]) -> bool {
    const LONGEST: usize = 32;
    if field.len() > LONGEST {
        return false;
    }
    if let [b'(', plain @ .., b')'] | [plain @ .., b'-' | b'%'] = field {
        return number(plain).is_some();
    }
    let Ok(text) = str::from_utf8(field) else { return false };
    let groups: Vec<&str> =
        text.trim_start_matches('-').split(['.', ',', '\'', ' ', '\u{a0}', '\u{202f}']).collect();
    let is_digits = |group: &&str| !group.is_empty() && group.bytes().all(|byte| byte.is_ascii_digit());
    groups.iter().all(is_digits)
        && groups[0].len() <= 3
        && groups.get(1).is_some_and(|group| group.len() == 3)
        && groups[1..groups.len() - 1].iter().all(|group| group.len() == 3)
}

/// Without white space at either end.
pub(crate) fn trim(mut field: &[u8]) -> &[u8] {
    loop {
        field = field.trim_ascii();
        match field.strip_prefix(NO_BREAK_SPACE).or_else(|| field.strip_suffix(NO_BREAK_SPACE)) {
            Some(shorter) => field = shorter,
            None => return field,
        }
    }
}

/// A number with either decimal mark.
pub(crate) fn number(field: &[u8]) -> Option<f64> {
    const LONGEST_UNUSUAL: usize = 64;
    if let Ok(value) = fast_float2::parse(field) {
        return Some(value);
    }
    if !field.last()?.is_ascii_digit() {
        return None;
    }
    let mut buffer = [0; LONGEST_UNUSUAL];
    let usual = buffer.get_mut(..field.len())?;
    usual.copy_from_slice(field);
    usual.iter_mut().filter(|byte| **byte == b',').for_each(|byte| *byte = b'.');
    if let Ok(value) = fast_float2::parse(&usual) {
        return Some(value);
    }
    fast_float2::parse(str::from_utf8(usual).ok()?.replace(UNICODE_MINUS, "-")).ok()
}

pub(crate) fn value(field: &[u8]) -> Result<f32> {
    match number(field) {
        Some(value) => narrow(value),
        None if field.is_empty() => Err(Error::format("a value is missing")),
        None if field == b"..." => {
            Err(Error::format("the vector was printed with \"...\" in place of values; save it as a list"))
        }
        None if field.ends_with(b"]") => {
            Err(Error::format("holds several vectors in one row; pool them, or give each a row"))
        }
        None => Err(Error::format(format!("{} is not a number", quoted(field)))),
    }
}

/// Whether this is an id that no integer stands for, such as `doc7`, `007` or `2101.00001`.
pub(crate) fn is_text_id(field: &[u8]) -> bool {
    let is_rounded = field.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"e+")) && number(field).is_some();
    matches!(field, [b'0', b'0'..=b'9', ..] | [b'+', ..])
        || !(is_missing(field) || is_rounded || id(field).is_ok())
}

/// Appends a field's integer, or those of its list.
pub(crate) fn append_ids(field: &[u8], ids: &mut Vec<i64>) -> Result<()> {
    let mut push = |id| Ok(ids.try_reserve(1).map(|()| ids.push(id))?);
    match (id(field), trim(field)) {
        (Err(_), list) if bracketed(list).is_some() || Kind::of(list) == Kind::IntegerList => {
            items(list).try_for_each(|item| push(id(item)?))
        }
        (id, _) => push(id?),
    }
}

pub(crate) fn id(field: &[u8]) -> Result<i64> {
    let field = trim(field);
    if let Some(id) = str::from_utf8(field).ok().and_then(|text| text.parse().ok()) {
        return Ok(id);
    }
    // A spreadsheet shows a long id as 1.23457E+11, and saves what it shows.
    let written_digits = field.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let written_digits = written_digits.filter(|byte| byte.is_ascii_digit()).count();
    let is_exact = |value: f64| value.abs() < 10_f64.powi(written_digits.min(99) as i32);
    match number(field).filter(|&value| is_exact(value) && !may_group_thousands(field)).map(whole) {
        Some(Ok(id)) => Ok(id),
        _ if Kind::of(field) == Kind::Text => {
            Err(Error::usage(format!("the id {} is text, where integer ids are expected", quoted(field))))
        }
        _ if field.is_empty() => Err(Error::format("the id is missing")),
        _ => Err(Error::format(format!("{} is not an exact 64-bit integer id", quoted(field)))),
    }
}

/// Whether a number such as `1,234` or `1.234` could also be a whole number with its thousands set apart.
pub(crate) fn may_group_thousands(number: &[u8]) -> bool {
    match number.strip_prefix(b"-").unwrap_or(number) {
        [head @ .., b'.' | b',', a, b, c] => {
            matches!(head, [b'1'..=b'9', rest @ ..] if rest.len() < 3)
                && head.iter().chain([a, b, c]).all(u8::is_ascii_digit)
        }
        _ => false,
    }
}

/// What lies between a list's brackets.
pub(crate) fn bracketed(field: &[u8]) -> Option<&[u8]> {
    BRACKETS.iter().find_map(|&(open, close)| {
        let rest = field.strip_prefix(open.as_bytes())?;
        let (inside, after) = rest.split_at(memchr::memrchr(close, rest)?);
        let mut inside = Some(inside).filter(|_| after.len() == 1 || open.ends_with("(["))?;
        // Axes of length 1 add brackets.
        while let [b'[', inner @ .., b']'] = inside.trim_ascii() {
            inside = inner;
        }
        Some(inside)
    })
}

/// The items of a list, which commas, semicolons or white space may separate.
pub(crate) fn items(field: &[u8]) -> impl Iterator<Item = &[u8]> {
    let inside = bracketed(field).unwrap_or(field).trim_ascii();
    let mark = [b';', b','].into_iter().find(|mark| inside.contains(mark));
    let is_separator = move |byte: &u8| mark.map_or(byte.is_ascii_whitespace(), |mark| *byte == mark);
    inside.split(is_separator).filter(move |item| mark.is_some() || !item.is_empty()).map(|item| {
        // NumPy 2 prints a list of its scalars as `[np.float32(0.5), ...]`.
        let item = item.trim_ascii();
        let wrapped = item.strip_prefix(b"np.").and_then(|item| item.strip_suffix(b")"));
        wrapped.and_then(|item| item.rsplit(|&byte| byte == b'(').next()).unwrap_or(item)
    })
}

/// The inner lists of a list of lists in square brackets. Any other field is one vector.
pub(crate) fn vectors(field: &[u8]) -> impl Iterator<Item = &[u8]> {
    let inside = field.strip_prefix(b"[").and_then(|rest| rest.strip_suffix(b"]")).map(<[u8]>::trim_ascii);
    let nested = inside.filter(|inside| inside.starts_with(b"["));
    let lists = nested.unwrap_or(field).split_inclusive(move |&byte| nested.is_some() && byte == b']');
    lists
        .map(|list| list.trim_ascii_start().strip_prefix(b",").unwrap_or(list).trim_ascii())
        .chain(field.is_empty().then_some(field))
}

/// A list in brackets is known by its first item, so that a fault later in it is reported as one.
fn is_list(field: &[u8]) -> bool {
    if bracketed(field).is_some() {
        return items(field).find(|item| !is_missing(item)).and_then(number).is_some();
    }
    field.first().is_some_and(|byte| !byte.is_ascii_alphabetic())
        && items(field).all(|item| number(item).is_some())
        && items(field).nth(1).is_some()
}

/// Reads a field that holds a whole vector.
pub(crate) fn vector(field: &[u8], out: &mut [f32]) -> Result<()> {
    if is_missing(field) {
        return Err(Error::format("the vector is missing"));
    }
    values(items(field), out)
}

/// Reads a vector from the fields of its values.
pub(crate) fn values<'a>(items: impl Iterator<Item = &'a [u8]>, out: &mut [f32]) -> Result<()> {
    let mut count = 0;
    for item in items {
        let value = value(item)?;
        if let Some(slot) = out.get_mut(count) {
            *slot = value;
        }
        count += 1;
    }
    if count == out.len() { Ok(()) } else { Err(Error::wrong_length(count, out.len())) }
}

/// Whether a spreadsheet would run this cell, or would without its leading apostrophes. Such a cell is saved with one more.
pub(crate) fn needs_apostrophe(text: &[u8]) -> bool {
    text.iter().find(|&&byte| byte != b'\'').is_some_and(|byte| b"=+-@".contains(byte))
}
