//! Formats that store dense arrays. Each describes its arrays; this module turns them into vectors or ids.

pub(crate) mod bigann;
pub(crate) mod hdf5;
pub(crate) mod npy;
pub(crate) mod npz;
pub(crate) mod safetensors;
pub(crate) mod texmex;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use crate::columns::{self, Column, Holds};
use crate::element::{Element, Scalar};
use crate::error::quoted;
use crate::source::{Opener, RowReader, Source};
use crate::{Error, MetricHint, ReadOptions, Result, Role};

/// Deflate expands by at most 1,032 times, so a compressed array that claims more is damaged.
const MAX_INFLATION: u64 = 1_100;

/// Yields an array's elements in row-major order.
pub(crate) trait RowBytes: Send {
    /// Fills `out` with the next whole rows. The row of an error is counted from the first of them.
    fn fill(&mut self, out: &mut [u8]) -> Result<()>;
}

/// Rows that are stored just as they are wanted.
struct Contiguous<R>(R);

impl<R: Read + Send> RowBytes for Contiguous<R> {
    fn fill(&mut self, out: &mut [u8]) -> Result<()> {
        Ok(self.0.read_exact(out)?)
    }
}

fn open_at(path: &Path, offset: u64) -> Result<File> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(offset))?;
    Ok(file)
}

/// An array whose shape has been checked against the size of its file.
pub(crate) struct Array {
    shape: Vec<u64>,
    element: Element,
    open: Opener<dyn RowBytes>,
}

impl Array {
    fn contiguous(path: &Path, offset: u64, shape: Vec<u64>, element: Element) -> Self {
        let path = path.to_owned();
        Self { shape, element, open: Box::new(move || Ok(Box::new(Contiguous(open_at(&path, offset)?)))) }
    }

    fn holds(&self) -> Holds {
        match (&self.shape[..], self.element.scalar.is_float()) {
            ([_] | [_, 1], false) => Holds::Integer,
            ([_], true) => Holds::Float,
            ([_, _], true) => Holds::FloatList,
            ([_, _], false) => Holds::IntegerList,
            _ => Holds::Other,
        }
    }
}

/// The bytes that an array takes, or `u64::MAX`, which no file holds.
fn byte_size(shape: &[u64], element: Element) -> u64 {
    shape.iter().fold(element.size() as u64, |size, &extent| size.saturating_mul(extent))
}

fn size_mismatch(shape: &[u64], element: Element, held: u64) -> Error {
    let needed = byte_size(shape, element);
    let cause = if held < needed { "the file is cut short" } else { "the file is too long" };
    Error::format(format!("{cause}: shape {shape:?} takes {needed} bytes, and it holds {held}"))
}

/// A named member of an archive. One that is of no use is an error only if it is chosen.
pub(crate) struct Member {
    column: Column,
    array: Result<Array>,
}

impl Member {
    fn new(name: String, array: Result<Array>) -> Self {
        let holds = array.as_ref().map_or(Holds::Other, Array::holds);
        Self { column: Column { name, holds }, array }
    }

    fn text(name: String) -> Self {
        let array = Err(Error::usage(format!("{} holds text, not numbers", quoted(&name))));
        Self { column: Column { name, holds: Holds::Text }, array }
    }
}

pub(crate) enum Contents {
    One(Array),
    Named { members: Vec<Member>, metric: Option<String> },
}

pub(crate) fn vectors(contents: Contents, options: &ReadOptions) -> Result<Source> {
    let (members, metric) = match contents {
        Contents::One(_) if options.id_column.is_some() => {
            return Err(Error::usage(
                "holds one array and so no id column; give the ids in a file of their own",
            ));
        }
        Contents::One(array) => return source(array, None),
        Contents::Named { members, metric } => (members, metric),
    };
    let columns: Vec<Column> = members.iter().map(|member| member.column.clone()).collect();
    let id = columns::id_column(&columns, options)?;
    let chosen = choose(&members, &columns, options)?;
    let (mut values, mut ids) = (None, None);
    for (index, member) in members.into_iter().enumerate() {
        if index == chosen {
            values = Some(member.array?);
        } else if Some(index) == id {
            ids = Some(member.array?);
        }
    }
    let values = values.filter(|_| id != Some(chosen)).ok_or_else(|| columns::no_vectors(&columns))?;
    let mut source = source(values, ids)?;
    if columns.len() > 1 && options.column.is_none() {
        source.notes.push(format!("took the array {}", quoted(&columns[chosen].name)));
    }
    match metric.as_deref() {
        Some("euclidean") => source.metric = Some(MetricHint::L2),
        Some("angular" | "cosine") => source.metric = Some(MetricHint::Cosine),
        Some("dot" | "ip") => source.metric = Some(MetricHint::InnerProduct),
        Some(other) => source.notes.push(format!("its metric, {}, is not supported", quoted(other))),
        None => {}
    }
    Ok(source)
}

fn choose(members: &[Member], columns: &[Column], options: &ReadOptions) -> Result<usize> {
    if let Some(name) = &options.column {
        return columns::by_name(columns, name);
    }
    let by_role = match options.role {
        Role::Base => "train",
        Role::Queries => "test",
    };
    if let Some(index) = columns.iter().position(|column| column.name == by_role) {
        return Ok(index);
    }
    if columns.len() == 1 && !["train", "test"].contains(&columns[0].name.as_str()) {
        return Ok(0);
    }
    if columns.iter().any(|column| ["train", "test"].contains(&column.name.as_str())) {
        return columns::by_name(columns, by_role);
    }
    // A damaged member may be the one that was meant, so no other is taken in its place.
    let is_damaged =
        |member: &Member| member.array.as_ref().is_err_and(|e| e.kind() != crate::ErrorKind::Usage);
    if let Some(index) = members.iter().position(is_damaged) {
        return Ok(index);
    }
    columns::list_column(columns, options)?.ok_or_else(|| columns::no_vectors(columns))
}

fn source(values: Array, ids: Option<Array>) -> Result<Source> {
    let (rows, dim) = match values.shape[..] {
        [0] => (0, 0),
        [dim] => (1, dim),
        [rows, dim] => (rows, dim),
        _ => return Err(Error::format(format!("has shape {:?}; expected rows by dimensions", values.shape))),
    };
    if let Some(ids) = ids.as_ref().filter(|ids| ids.shape[0] != rows) {
        return Err(Error::format(format!("has {} ids for {rows} vectors", ids.shape[0])));
    }
    let open = move || -> Result<Box<dyn RowReader>> {
        let ids = ids.as_ref().map(Decoder::new).transpose()?;
        Ok(Box::new(ArrayReader { values: Decoder::new(&values)?, ids, dim: dim as usize }))
    };
    Source::new(rows, dim, Box::new(open))
}

pub(crate) fn ids(contents: Contents) -> Result<Vec<i64>> {
    const BLOCK_IDS: u64 = 1 << 20;
    let array = match contents {
        Contents::One(array) => array,
        Contents::Named { mut members, .. } => {
            let mut columns: Vec<Column> = members.iter().map(|member| member.column.clone()).collect();
            // Ids may have any shape, and a member that cannot be read has its own error to give.
            for column in columns.iter_mut().filter(|column| column.holds == Holds::Other) {
                column.holds = Holds::FloatList;
            }
            members.swap_remove(columns::only_id_column(&columns)?).array?
        }
    };
    let mut ids = Vec::new();
    if array.shape.contains(&0) {
        return Ok(ids);
    }
    let rows = array.shape.first().copied().unwrap_or(1);
    let width: u64 = array.shape.iter().skip(1).product();
    let step = (BLOCK_IDS / width).max(1);
    let mut decoder = Decoder::new(&array)?;
    for row in (0..rows).step_by(step as usize) {
        let start = ids.len();
        ids.resize(start + (step.min(rows - row) * width) as usize, 0);
        decoder.ids(width as usize, &mut ids[start..]).map_err(|error| error.after_rows(row))?;
    }
    Ok(ids)
}

struct Decoder {
    rows: Box<dyn RowBytes>,
    element: Element,
    bytes: Vec<u8>,
}

impl Decoder {
    fn new(array: &Array) -> Result<Self> {
        Ok(Self { rows: (array.open)()?, element: array.element, bytes: Vec::new() })
    }

    fn read(&mut self, count: usize) -> Result<()> {
        self.bytes.resize(count * self.element.size(), 0);
        self.rows.fill(&mut self.bytes)
    }

    fn values(&mut self, dim: usize, out: &mut [f32]) -> Result<()> {
        if self.element == Element::native(Scalar::F32) {
            return self.rows.fill(bytemuck::cast_slice_mut(out));
        }
        self.read(out.len())?;
        self.element.to_values(&self.bytes, dim, out)
    }

    fn ids(&mut self, width: usize, out: &mut [i64]) -> Result<()> {
        self.read(out.len())?;
        self.element.to_ids(&self.bytes, width, out)
    }
}

struct ArrayReader {
    values: Decoder,
    ids: Option<Decoder>,
    dim: usize,
}

impl RowReader for ArrayReader {
    fn fill(&mut self, values: &mut [f32], ids: &mut [i64]) -> Result<()> {
        self.values.values(self.dim, values)?;
        self.ids.as_mut().map_or(Ok(()), |decoder| decoder.ids(1, ids))
    }
}
