//! Formats that store dense arrays. Each describes its arrays; this module turns them into a table.

pub(crate) mod bigann;
pub(crate) mod hdf5;
pub(crate) mod npy;
pub(crate) mod npz;
pub(crate) mod safetensors;
pub(crate) mod texmex;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use crate::element::Element;
use crate::error::quoted;
use crate::table::{Cell, Column, Form, Holds, Reader, Subject, Table, Visit};
use crate::{Error, ErrorKind, MetricHint, Result, names};

/// Bytes read at a time, which stay in the second-level cache.
const BLOCK_BYTES: usize = 1 << 18;

/// Deflate expands by at most 1,032 times, so a compressed array that claims more is damaged.
const MAX_INFLATION: u64 = 1_100;

/// Yields an array's elements in row-major order.
pub(crate) trait RowBytes: Send {
    /// Fills `out` with the next whole rows. The row of an error is counted from the first of them.
    fn fill(&mut self, out: &mut [u8]) -> Result<()>;

    /// How much is best asked for at a time.
    fn block_bytes(&self) -> usize {
        BLOCK_BYTES
    }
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

type Opener<T> = Box<dyn Fn() -> Result<Box<T>> + Send + Sync>;
type Texts = dyn Iterator<Item = Result<Vec<u8>>> + Send;

enum Elements {
    Numbers(Element, Opener<dyn RowBytes>),
    Texts(Opener<Texts>),
}

/// An array whose shape has been checked against the size of its file.
pub(crate) struct Array {
    shape: Vec<u64>,
    /// With its axes of length 1, which tell one document from several.
    stated_shape: Vec<u64>,
    elements: Elements,
}

impl Array {
    fn new(shape: Vec<u64>, element: Element, open: Opener<dyn RowBytes>) -> Self {
        Self {
            shape: squeezed(shape.clone()),
            stated_shape: shape,
            elements: Elements::Numbers(element, open),
        }
    }

    fn contiguous(path: &Path, offset: u64, shape: Vec<u64>, element: Element) -> Self {
        let path = path.to_owned();
        Self::new(shape, element, Box::new(move || Ok(Box::new(Contiguous(open_at(&path, offset)?)))))
    }

    fn width(&self) -> u64 {
        self.shape.iter().skip(1).fold(1, |width, &extent| extent.saturating_mul(width))
    }

    fn column(&self, name: String) -> Column {
        let holds = match (&self.elements, &self.shape[..]) {
            (Elements::Texts(_), _) => Holds::Text,
            (Elements::Numbers(element, _), [_, 1]) if !element.scalar.is_float() => Holds::Integer,
            (Elements::Numbers(element, _), shape) => {
                Holds::numbers(element.scalar.is_float(), shape.len().saturating_sub(1))
            }
        };
        let rows = if self.width() == 0 && holds != Holds::FloatList {
            0
        } else {
            self.shape.first().copied().unwrap_or(1)
        };
        Column { name, holds, rows, width: self.shape.last().copied().filter(|_| self.shape.len() > 1) }
    }
}

/// Without the axes of length 1, the inner ones first, as long as there are more than two.
fn squeezed(mut shape: Vec<u64>) -> Vec<u64> {
    while let Some(axis) = shape.iter().rposition(|&extent| extent == 1).filter(|_| shape.len() > 2) {
        shape.remove(axis);
    }
    shape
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

pub(crate) struct Contents {
    /// A member that is of no use is an error only if it is chosen.
    members: Vec<(String, Result<Array>)>,
    metric: Option<String>,
}

impl Contents {
    pub(crate) fn one(array: Array) -> Self {
        Self { members: vec![(String::new(), Ok(array))], metric: None }
    }
}

pub(crate) fn table(Contents { members, metric }: Contents, subject: Subject<'_>) -> Table {
    let (mut columns, mut arrays, count) = (Vec::new(), Vec::new(), members.len());
    for (name, mut array) in members {
        let mut column = None;
        if let (Ok(held @ Array { elements: Elements::Numbers(..), .. }), Subject::Vectors(options)) =
            (&mut array, subject)
        {
            let is_named = options.column.as_ref().is_some_and(|wanted| wanted.eq_ignore_ascii_case(&name));
            if count == 1
                || is_named
                || names::is_embedding(&name)
                || ["train", "test"].contains(&name.as_str())
            {
                // Where vectors are expected, a flat array is one of them.
                if let [dim] = held.shape[..] {
                    held.shape = vec![dim.min(1), dim];
                }
                column = Some(held.column(name.clone())).filter(|column| column.holds == Holds::Integer);
                column.iter_mut().for_each(|column| column.holds = Holds::IntegerList);
            }
            if options.documents && held.stated_shape.len() == 3 {
                held.shape.clone_from(&held.stated_shape);
                column = None;
            } else if held.shape.len() > 2 || (count == 1 && held.shape.is_empty()) {
                column = Some(held.column(name.clone()));
                array =
                    Err(Error::format(format!("has shape {:?}; expected rows by dimensions", held.shape))
                        .in_column(&name));
            }
        }
        columns.push(column.unwrap_or_else(|| match &array {
            Ok(array) => array.column(name),
            Err(error) => {
                let holds = if error.kind() == ErrorKind::Usage { Holds::Other } else { Holds::Damaged };
                Column { name, holds, rows: 0, width: None }
            }
        }));
        arrays.push(array);
    }
    let has_documents = matches!(subject, Subject::Vectors(options) if options.documents);
    let open = move |columns: &[usize]| -> Result<Box<dyn Reader>> {
        let start = |&index: &usize| -> Result<_> {
            let array = arrays[index].as_ref().map_err(Error::copy)?;
            let stream = match &array.elements {
                Elements::Numbers(element, open) => Stream::Numbers(*element, open()?),
                Elements::Texts(open) => Stream::Texts(open()?),
            };
            let vectors = array.shape.get(1).filter(|_| has_documents && array.shape.len() == 3);
            Ok((stream, array.width() as usize, vectors.map_or(1, |&count| count as usize)))
        };
        Ok(Box::new(ArrayReader {
            streams: columns.iter().map(start).collect::<Result<_>>()?,
            bytes: Vec::new(),
        }))
    };
    let mut table = Table::new(Form::Arrays, columns, Box::new(open));
    match metric.as_deref() {
        Some("euclidean") => table.metric = Some(MetricHint::L2),
        Some("angular" | "cosine") => table.metric = Some(MetricHint::Cosine),
        Some("dot" | "ip") => table.metric = Some(MetricHint::InnerProduct),
        Some(other) => table.notes.push(format!("its metric, {}, is not supported", quoted(other))),
        None => {}
    }
    table
}

enum Stream {
    Numbers(Element, Box<dyn RowBytes>),
    Texts(Box<Texts>),
}

struct ArrayReader {
    /// Each with the elements and the vectors of a row.
    streams: Vec<(Stream, usize, usize)>,
    bytes: Vec<u8>,
}

impl Reader for ArrayReader {
    fn read(&mut self, rows: usize, visit: &mut Visit<'_>) -> Result<()> {
        for (column, (stream, width, vectors)) in self.streams.iter_mut().enumerate() {
            let mut visit = |row: usize, cell: Cell<'_>| {
                visit(column, row, cell).map_err(|error| error.at_row(row as u64))
            };
            match stream {
                _ if *width == 0 => {}
                Stream::Texts(texts) => {
                    for row in 0..rows {
                        let items = (0..*width).map(|_| texts.next().ok_or_else(Error::changed)?);
                        Cell::visit_texts(items, |cell| visit(row, cell))?;
                    }
                }
                Stream::Numbers(element, input) => {
                    let row_bytes = *width * element.size();
                    let step = input.block_bytes().div_ceil(row_bytes);
                    for first in (0..rows).step_by(step) {
                        let length = step.min(rows - first) * row_bytes;
                        self.bytes.try_reserve(length.saturating_sub(self.bytes.len()))?;
                        self.bytes.resize(length, 0);
                        input.fill(&mut self.bytes).map_err(|error| error.after_rows(first as u64))?;
                        let mut block = (first..).zip(self.bytes.chunks_exact(row_bytes));
                        block.try_for_each(|(row, bytes)| match *vectors {
                            1 => visit(row, Cell::Numbers(*element, bytes)),
                            count => visit(row, Cell::Vectors(*element, bytes, count)),
                        })?;
                    }
                }
            }
        }
        Ok(())
    }
}
