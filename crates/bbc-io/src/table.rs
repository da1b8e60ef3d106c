//! What every format provides: named, typed columns, and a way to read some of them from the start.
//!
//! No format knows what a column is for. `choose` and `ids` decide that, for all of them.

use crate::element::{Element, Scalar, whole};
use crate::error::{quoted, quoted_list};
use crate::field;
use crate::{Error, ReadOptions, Result};

/// The most values in a vector. It bounds what a file can make a reader allocate for one row.
pub(crate) const MAX_DIM: usize = 65_536;

/// The rows that are looked at where types and names do not settle a choice.
const SAMPLE_ROWS: u64 = 1_000;

/// The metric that a file says its vectors are meant for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MetricHint {
    /// Euclidean distance.
    L2,
    /// Inner product.
    InnerProduct,
    /// Cosine similarity.
    Cosine,
}

/// What the caller expects. Formats that do not state their types need to know.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Vectors(&'a ReadOptions),
    Integers,
    /// Text ids, perhaps in the column of this name.
    Texts(Option<&'a str>),
}

/// What a column holds in each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holds {
    FloatList,
    IntegerList,
    /// Numbers along several axes, which are a vector if only one is longer than 1.
    Tensor,
    Float,
    Integer,
    Text,
    Other,
    /// An array of an archive that cannot even be described.
    Damaged,
}

impl Holds {
    pub(crate) fn numbers(is_float: bool, axes: usize) -> Self {
        match (axes, is_float) {
            (0, true) => Self::Float,
            (0, false) => Self::Integer,
            (1, true) => Self::FloatList,
            (1, false) => Self::IntegerList,
            _ => Self::Tensor,
        }
    }

    pub(crate) fn is_number(self) -> bool {
        matches!(self, Self::Float | Self::Integer)
    }

    pub(crate) fn is_list(self) -> bool {
        matches!(self, Self::FloatList | Self::IntegerList | Self::Tensor)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) holds: Holds,
    /// The arrays of an archive may differ in this.
    pub(crate) rows: u64,
    /// The length of its lists, if the format states it.
    pub(crate) width: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// Text whose columns are named by their numbers.
    Headerless,
    Named,
    Json,
    Arrays,
}

/// What one row holds in one column.
#[derive(Clone, Copy)]
pub(crate) enum Cell<'a> {
    Numbers(Element, &'a [u8]),
    /// So many vectors of one length, at least two.
    Vectors(Element, &'a [u8], usize),
    /// Words, or a number or a list in writing.
    Text(&'a [u8]),
    /// A list of several of those.
    Texts(&'a [&'a [u8]]),
    Null,
    /// The row ends before this column, or lacks this field.
    Absent,
}

impl Cell<'_> {
    pub(crate) const EMPTY_LIST: Self = Self::Numbers(Element { scalar: Scalar::U8, big_endian: false }, &[]);

    /// Visits a list of texts, which stands for its item if it has only one.
    pub(crate) fn visit_texts(
        texts: impl Iterator<Item = Result<impl AsRef<[u8]>>>,
        visit: impl FnOnce(Cell<'_>) -> Result<()>,
    ) -> Result<()> {
        let texts = texts.collect::<Result<Vec<_>>>()?;
        match &texts[..] {
            [] => visit(Cell::EMPTY_LIST),
            [only] => visit(Cell::Text(only.as_ref())),
            several => visit(Cell::Texts(&several.iter().map(AsRef::as_ref).collect::<Vec<_>>())),
        }
    }

    /// Visits each vector of a document, as a cell of its own.
    pub(crate) fn for_each_vector(self, mut visit: impl FnMut(Cell<'_>) -> Result<()>) -> Result<()> {
        match self {
            Self::Vectors(element, bytes, count) => {
                let size = bytes.len() / count;
                (0..count).try_for_each(|at| visit(Cell::Numbers(element, &bytes[at * size..][..size])))
            }
            Self::Numbers(_, []) => Ok(()),
            Self::Text(text) => {
                field::vectors(field::trim(text)).try_for_each(|text| visit(Cell::Text(text)))
            }
            one => visit(one),
        }
    }

    /// The number of values, if this is a vector.
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Vectors(element, bytes, count) => bytes.len() / element.size() / count,
            Self::Numbers(element, bytes) => bytes.len() / element.size(),
            Self::Text(text) => field::items(field::trim(text)).count(),
            Self::Texts(texts) => texts.len(),
            Self::Null | Self::Absent => 0,
        }
    }

    fn whole_number(self) -> Option<i64> {
        let (mut integer, mut float) = ([0], [0.0]);
        match self {
            Self::Numbers(element, bytes) if self.len() == 1 => match element.to_ids(bytes, &mut integer) {
                Ok(()) => Some(integer[0]),
                Err(_) => element.to_values(bytes, &mut float).and_then(|()| whole(float[0].into())).ok(),
            },
            Self::Text(text) => {
                field::id(text).ok().or_else(|| whole(field::number(field::trim(text))?).ok())
            }
            _ => None,
        }
    }
}

/// Takes the position of a column among those opened, the row, and the cell.
pub(crate) type Visit<'a> = dyn FnMut(usize, usize, Cell<'_>) -> Result<()> + 'a;

/// Reads some columns of one file in order.
pub(crate) trait Reader: Send {
    /// Visits every cell of the next `rows` rows, each column's in order. Rows count from the first of this call, in
    /// errors too.
    fn read(&mut self, rows: usize, visit: &mut Visit<'_>) -> Result<()>;
}

/// Starts to read these columns. It holds no handle, since a set may have thousands of files.
pub(crate) type Opener = Box<dyn Fn(&[usize]) -> Result<Box<dyn Reader>> + Send + Sync>;

pub(crate) struct Table {
    pub(crate) form: Form,
    pub(crate) columns: Vec<Column>,
    pub(crate) metric: Option<MetricHint>,
    pub(crate) notes: Vec<String>,
    pub(crate) open: Opener,
}

impl Table {
    pub(crate) fn new(form: Form, columns: Vec<Column>, open: Opener) -> Self {
        Self { form, columns, metric: None, notes: Vec::new(), open }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.form != Form::Arrays && self.columns.iter().all(|column| column.rows == 0)
    }

    /// Whether the file is one array, or a list of lists, without any name.
    pub(crate) fn is_bare(&self) -> bool {
        matches!(&self.columns[..], [only] if only.name.is_empty())
    }

    pub(crate) fn positions(&self, keep: impl Fn(&Column) -> bool) -> Vec<usize> {
        (0..self.columns.len()).filter(|&index| keep(&self.columns[index])).collect()
    }

    pub(crate) fn names(&self, chosen: impl IntoIterator<Item = usize>) -> String {
        quoted_list(chosen.into_iter().map(|index| &self.columns[index].name))
    }

    /// The column of this name, or else of this name in another case, or else the nested field that ends in it.
    pub(crate) fn by_name(&self, name: &str) -> Result<usize> {
        let (unwrapped, suffix) =
            (name.replace(".list.element", "").replace(".list.item", ""), format!(".{name}"));
        let tests: [&dyn Fn(&Column) -> bool; 3] = [
            &|column| column.name == name,
            &|column| column.name.eq_ignore_ascii_case(&unwrapped),
            &|column| column.name.ends_with(&suffix),
        ];
        match tests.iter().map(|test| self.positions(test)).find(|found| !found.is_empty()).as_deref() {
            Some(&[index]) => Ok(index),
            Some(_) => Err(Error::usage(format!("has several columns named {}", quoted(name)))),
            None => {
                let all = self.names(0..self.columns.len());
                Err(Error::usage(format!("has no column {}; it has {all}", quoted(name))))
            }
        }
    }

    /// Visits the first cells of these columns. Any fault is left for the proper reading to report.
    pub(crate) fn sample(&self, columns: &[usize], max_rows: u64, mut visit: impl FnMut(usize, Cell<'_>)) {
        let Some(rows) = columns.iter().map(|&index| self.columns[index].rows.min(max_rows)).min() else {
            return;
        };
        let _ = (self.open)(columns).and_then(|mut reader| {
            reader.read(rows as usize, &mut |column, _, cell| {
                visit(column, cell);
                Ok(())
            })
        });
    }

    /// For each of these columns, its first values if they all are whole numbers.
    pub(crate) fn whole_numbers(&self, columns: &[usize]) -> Vec<Option<Vec<i64>>> {
        let mut samples = vec![Some(Vec::new()); columns.len()];
        self.sample(columns, SAMPLE_ROWS, |column, cell| {
            samples[column] = samples[column].take().and_then(|mut values| {
                values.push(cell.whole_number()?);
                Some(values)
            });
        });
        samples
    }
}

/// Whether these are row numbers, from 0 or 1.
pub(crate) fn counts_rows(values: &[i64]) -> bool {
    values
        .first()
        .is_some_and(|&first| (0..=1).contains(&first) && values.iter().zip(first..).all(|(&a, b)| a == b))
}

pub(crate) fn checked_dim(dim: u64) -> Result<usize> {
    if (1..=MAX_DIM as u64).contains(&dim) {
        Ok(dim as usize)
    } else {
        Err(Error::format(format!("vectors have {dim} dimensions; 1 to {MAX_DIM} are supported")))
    }
}
