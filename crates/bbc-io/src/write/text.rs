//! CSV and TSV. Lists and structs are written as JSON.

use std::io::Write;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::temporal_conversions::{
    date32_to_datetime, timestamp_ms_to_datetime, timestamp_ns_to_datetime, timestamp_s_to_datetime,
    timestamp_us_to_datetime,
};
use arrow_array::types::Decimal128Type;
use arrow_array::{Array, ArrayRef, RecordBatch, new_empty_array};
use arrow_schema::{DataType, Schema, TimeUnit};

use super::Sink;
use crate::arrow::{list_at, looked_up, scalar, text_at};
use crate::element::Scalar;
use crate::error::quoted;
use crate::field::needs_apostrophe;
use crate::{Error, Result};

const FLUSH_BYTES: usize = 1 << 16;

/// Appends the value of a row that is not null, as JSON.
type Printer = Box<dyn Fn(usize, &mut Vec<u8>)>;

/// Prints the elements of the array's only buffer.
fn each<T: bytemuck::Pod>(array: &dyn Array, print: impl Fn(T, &mut Vec<u8>) + 'static) -> Printer {
    let bytes = array.to_data().buffers()[0].clone();
    Box::new(move |row, out| {
        print(bytemuck::pod_read_unaligned(&bytes[row * size_of::<T>()..][..size_of::<T>()]), out)
    })
}

fn integer(value: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

fn float(value: impl ryu::Float, out: &mut Vec<u8>) {
    out.extend_from_slice(ryu::Buffer::new().format(value).as_bytes());
}

fn string(text: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(serde_json::json!(text).to_string().as_bytes());
}

fn nested(array: &ArrayRef) -> Option<Printer> {
    let array = looked_up(array).ok()?;
    let print = printer(&array)?;
    Some(Box::new(
        move |row, out| if array.is_null(row) { out.extend_from_slice(b"null") } else { print(row, out) },
    ))
}

fn joined<T>(
    brackets: &[u8; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut Vec<u8>,
    print: impl Fn(T, &mut Vec<u8>),
) {
    out.push(brackets[0]);
    for (number, item) in items.into_iter().enumerate() {
        out.extend((number > 0).then_some(b','));
        print(item, out);
    }
    out.push(brackets[1]);
}

/// `None` for a type that has no form as text.
fn printer(array: &ArrayRef) -> Option<Printer> {
    let own = Arc::clone(array);
    if let Some((items, _)) = list_at(array, 0..0) {
        let print = nested(items)?;
        return Some(Box::new(move |row, out| {
            joined(b"[]", list_at(&own, row..row + 1).map_or(0..0, |list| list.1), out, &print)
        }));
    }
    Some(match (scalar(array.data_type()), array.data_type()) {
        (Some(Scalar::U8), _) => each::<u8>(array, integer),
        (Some(Scalar::U16), _) => each::<u16>(array, integer),
        (Some(Scalar::U32), _) => each::<u32>(array, integer),
        (Some(Scalar::U64), _) => each::<u64>(array, integer),
        (Some(Scalar::I8), _) => each::<i8>(array, integer),
        (Some(Scalar::I16), _) => each::<i16>(array, integer),
        (Some(Scalar::I32), _) => each::<i32>(array, integer),
        (Some(Scalar::I64), _) => each::<i64>(array, integer),
        (Some(Scalar::F16), _) => each(array, |value: half::f16, out| float(value.to_f32(), out)),
        (Some(Scalar::F32), _) => each::<f32>(array, float),
        (Some(Scalar::F64), _) => each::<f64>(array, float),
        (_, DataType::Null) => Box::new(|_, out| out.extend_from_slice(b"null")),
        (_, DataType::Boolean) => {
            Box::new(move |row, out| out.extend(own.as_boolean().value(row).to_string().bytes()))
        }
        (_, DataType::Decimal128(..)) => Box::new(move |row, out| {
            out.extend(own.as_primitive::<Decimal128Type>().value_as_string(row).bytes())
        }),
        (_, DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View) => {
            Box::new(move |row, out| string(text_at(&own, row).unwrap_or_default(), out))
        }
        (_, DataType::Date32) => each(array, |days, out| {
            date32_to_datetime(days).iter().for_each(|time| string(&time.date().to_string(), out))
        }),
        (_, &DataType::Timestamp(unit, ref zone)) => {
            let zone = if zone.is_some() { "Z" } else { "" };
            each(array, move |time: i64, out| {
                let time = match unit {
                    TimeUnit::Second => timestamp_s_to_datetime(time),
                    TimeUnit::Millisecond => timestamp_ms_to_datetime(time),
                    TimeUnit::Microsecond => timestamp_us_to_datetime(time),
                    TimeUnit::Nanosecond => timestamp_ns_to_datetime(time),
                };
                time.iter().for_each(|time| string(&format!("{time:?}{zone}"), out));
            })
        }
        (_, DataType::Struct(fields)) => {
            let printers = array.as_struct().columns().iter().map(nested).collect::<Option<Vec<_>>>()?;
            let fields = fields.clone();
            Box::new(move |row, out| {
                joined(b"{}", fields.iter().zip(&printers), out, |(field, print), out| {
                    string(field.name(), out);
                    out.push(b':');
                    print(row, out);
                });
            })
        }
        _ => return None,
    })
}

pub(super) fn check_types(schema: &Schema) -> Result<()> {
    let odd = schema.fields().iter().find(|field| nested(&new_empty_array(field.data_type())).is_none());
    odd.map_or(Ok(()), |field| {
        let (name, held) = (quoted(field.name()), field.data_type());
        Err(Error::usage(format!(
            "column {name} holds {held}, which has no form as text; write .parquet or .arrow"
        )))
    })
}

pub(super) struct Delimited<W> {
    stream: W,
    separator: u8,
    buffer: Vec<u8>,
    /// Whether a spreadsheet may open this, and the cells that it would have run.
    guards: bool,
    guarded_cells: u64,
}

impl<W: Write> Delimited<W> {
    pub(super) fn new(stream: W, separator: u8, schema: &Schema, guards: bool) -> Self {
        let mut table = Self { stream, separator, buffer: Vec::new(), guards, guarded_cells: 0 };
        for field in schema.fields() {
            table.push_text(field.name().as_bytes());
            table.buffer.push(separator);
        }
        table.end_line();
        table
    }

    fn push_text(&mut self, text: &[u8]) {
        let is_guarded = self.guards && needs_apostrophe(text);
        self.guarded_cells += u64::from(is_guarded);
        // Semicolons separate cells in the spreadsheets of many countries.
        let is_special = |byte: &u8| {
            *byte == self.separator || b"\"\n\r".contains(byte) || (self.guards && b";\t,".contains(byte))
        };
        let is_quoted = text.iter().any(is_special)
            || text.trim_ascii() != text
            || matches!(text, [] | [b'[' | b'#', ..]);
        self.buffer.extend(is_quoted.then_some(b'"').into_iter().chain(is_guarded.then_some(b'\'')));
        for part in text.split_inclusive(|&byte| byte == b'"') {
            self.buffer.extend_from_slice(part);
            self.buffer.extend(part.ends_with(b"\"").then_some(b'"'));
        }
        self.buffer.extend(is_quoted.then_some(b'"'));
    }

    /// Takes the place of the last separator.
    fn end_line(&mut self) {
        self.buffer.pop();
        self.buffer.push(b'\n');
    }
}

impl<W: Write> Sink for Delimited<W> {
    fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let printers =
            batch.columns().iter().map(printer).collect::<Option<Vec<_>>>().ok_or_else(Error::changed)?;
        let columns: Vec<_> =
            batch.columns().iter().map(|array| (array, array.logical_nulls(), array.data_type())).collect();
        let mut json = Vec::new();
        for row in 0..batch.num_rows() {
            for ((array, nulls, data_type), print) in columns.iter().zip(&printers) {
                if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                } else if data_type.is_nested() {
                    json.clear();
                    print(row, &mut json);
                    self.push_text(&json);
                } else if let Some(text) = (!data_type.is_numeric()).then(|| text_at(array, row)).flatten() {
                    self.push_text(text.as_bytes());
                } else {
                    print(row, &mut self.buffer);
                }
                self.buffer.push(self.separator);
            }
            self.end_line();
            if self.buffer.len() >= FLUSH_BYTES {
                self.stream.write_all(&self.buffer)?;
                self.buffer.clear();
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.stream.write_all(&self.buffer)?;
        Ok(self.stream.flush()?)
    }

    fn guarded_cells(&self) -> u64 {
        self.guarded_cells
    }
}
