//! Ids of either kind, on their way in and out. The engine knows the rows of a text index by numbers.

use bbc::Vectors;
use bbc::internal::{AnyIndex, SelectedIds, selected_ids};
use bbc_storage::internal::{check_room, copied, reserve};
use foldhash::HashMap;
use numpy::PyArray1;
use pyo3::exceptions::{PyKeyError, PyTypeError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyList, PyString};

use crate::arrays::Integers;
use crate::errors::Result;

/// About what a string takes beside its bytes, here and in Python.
const TEXT_OVERHEAD: usize = 96;

/// An array of int64, or a list of strings.
pub(crate) enum PyIds<'py> {
    Numbers(Integers<'py>),
    Texts(Vec<PyBackedStr>),
}

impl<'py> FromPyObject<'_, 'py> for PyIds<'py> {
    type Error = PyErr;

    fn extract(ids: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let Ok(texts) = ids.cast::<PyList>() else { return Ok(Self::Numbers(ids.extract()?)) };
        check_room(TEXT_OVERHEAD * texts.len()).map_err(crate::errors::Error::from)?;
        Ok(Self::Texts(ids.extract()?))
    }
}

/// The same, fit for work without the GIL.
pub(crate) enum Ids<'a> {
    Numbers(&'a [i64]),
    Texts(Vec<&'a str>),
}

impl PyIds<'_> {
    pub(crate) fn borrow(&self) -> Result<Ids<'_>> {
        Ok(match self {
            Self::Numbers(ids) => Ids::Numbers(ids.as_slice()?),
            Self::Texts(ids) => Ids::Texts(ids.iter().map(|id| &**id).collect()),
        })
    }
}

pub(crate) fn check_kind(index: &AnyIndex, is_text: bool, count: usize) -> Result<()> {
    match count == 0 || is_text == index.has_text_ids() || index.takes_any_ids() {
        true => Ok(()),
        false if is_text => Err(PyTypeError::new_err("the index has integer ids, but text was given").into()),
        false => Err(PyTypeError::new_err("the index has text ids, but integers were given").into()),
    }
}

impl<'a> Ids<'a> {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Numbers(ids) => ids.len(),
            Self::Texts(ids) => ids.len(),
        }
    }

    pub(crate) fn check_kind(&self, index: &AnyIndex) -> Result<()> {
        check_kind(index, matches!(self, Self::Texts(_)), self.len())
    }

    pub(crate) fn attach_to(&'a self, rows: Vectors<'a>) -> bbc::Result<Vectors<'a>> {
        match self {
            Self::Numbers(ids) => rows.with_ids(ids),
            Self::Texts(ids) => rows.with_text_ids(ids),
        }
    }

    /// The engine's number for each id. A text that it lacks gets one that no row of a text index has.
    pub(crate) fn numbers(&self, index: &AnyIndex) -> Result<std::borrow::Cow<'a, [i64]>> {
        self.check_kind(index)?;
        Ok(match self {
            Self::Numbers(ids) => (*ids).into(),
            Self::Texts(ids) => {
                let mut numbers = Vec::new();
                reserve(&mut numbers, ids.len())?;
                for id in ids {
                    numbers.push(index.id_of(id)?.unwrap_or(-1));
                }
                numbers.into()
            }
        })
    }

    /// The same, with a KeyError for a text that it lacks.
    pub(crate) fn known_numbers(&self, index: &AnyIndex) -> Result<std::borrow::Cow<'a, [i64]>> {
        let numbers = self.numbers(index)?;
        match (self, numbers.iter().position(|&number| number < 0)) {
            (Self::Texts(texts), Some(row)) => {
                Err(PyKeyError::new_err(format!("id {:?} is not in the index", texts[row])).into())
            }
            _ => Ok(numbers),
        }
    }

    pub(crate) fn to_owned(&self) -> Result<SelectedIds> {
        Ok(match self {
            Self::Numbers(ids) => SelectedIds::Numbers(copied(ids)?),
            Self::Texts(ids) => {
                check_room(ids.iter().map(|id| id.len() + TEXT_OVERHEAD).sum())?;
                SelectedIds::Texts(ids.iter().map(|&id| id.to_owned()).collect())
            }
        })
    }
}

/// The ids of all queries, and where those of each start and the last end.
pub(crate) type PyGroups<'py> = (PyIds<'py>, Integers<'py>);

pub(crate) struct Groups<'a> {
    pub(crate) ids: Ids<'a>,
    bounds: &'a [i64],
}

impl<'a> Groups<'a> {
    pub(crate) fn of((ids, bounds): &'a PyGroups<'_>) -> Result<Self> {
        Ok(Self { ids: ids.borrow()?, bounds: bounds.as_slice()? })
    }

    /// Divides the `numbers` of the ids among the queries.
    pub(crate) fn split<'n>(&self, numbers: &'n [i64]) -> impl Iterator<Item = &'n [i64]> {
        self.bounds.windows(2).map(|pair| numbers.get(pair[0] as usize..pair[1] as usize).unwrap_or_default())
    }
}

/// The text ids of a result, each once, copied while the index cannot change.
#[derive(Default)]
pub(crate) struct Names {
    text: String,
    ends: Vec<usize>,
    /// For each row of the result, which of them it has.
    positions: Vec<i64>,
}

/// Those positions, and the strings.
pub(crate) type PyNames<'py> = Option<(Bound<'py, PyArray1<i64>>, Bound<'py, PyList>)>;

impl Names {
    /// `None` for an index of integer ids. Only the results of several queries have `repeats`.
    pub(crate) fn of<'a>(
        index: &AnyIndex,
        parts: impl IntoIterator<Item = &'a [i64]>,
        repeats: bool,
    ) -> Result<Option<Self>> {
        if !index.has_text_ids() {
            return Ok(None);
        }
        let (mut names, mut seen) = (Self::default(), HashMap::default());
        for numbers in parts.into_iter().flat_map(|part| part.chunks(1 << 16)) {
            let lack = |_| PyErr::from(std::io::Error::from(std::io::ErrorKind::OutOfMemory));
            seen.try_reserve(if repeats { numbers.len() } else { 0 }).map_err(lack)?;
            reserve(&mut names.positions, numbers.len())?;
            reserve(&mut names.ends, numbers.len())?;
            for &number in numbers {
                let next = names.ends.len() as i64;
                let position = if repeats { *seen.entry(number).or_insert(next) } else { next };
                names.positions.push(position);
                if position == next {
                    let text = index.text_id(number).unwrap_or_default();
                    names.text.try_reserve(text.len()).map_err(lack)?;
                    names.text.push_str(text);
                    names.ends.push(names.text.len());
                }
            }
        }
        Ok(Some(names))
    }

    pub(crate) fn into_py(names: Option<Self>, py: Python<'_>) -> Result<PyNames<'_>> {
        let Some(Self { text, ends, positions }) = names else { return Ok(None) };
        let (texts, mut start) = (PyList::empty(py), 0);
        for end in ends {
            // Unlike `PyString::new`, this raises MemoryError where it cannot allocate.
            texts.append(PyString::from_bytes(py, &text.as_bytes()[start..end])?)?;
            start = end;
        }
        Ok(Some((PyArray1::from_vec(py, positions), texts)))
    }
}

/// Ids that `Index.select` has prepared, to pass as `allow` or `deny`.
#[pyclass(frozen, module = "bbc")]
pub(crate) struct Selection(pub(crate) bbc::Selection);

/// Pickles name this function.
#[pyfunction]
pub(crate) fn selection(py: Python<'_>, ids: PyIds<'_>) -> Result<Selection> {
    let ids = ids.borrow()?;
    py.detach(|| Ok(Selection(bbc::internal::selection(ids.to_owned()?))))
}

#[pymethods]
impl Selection {
    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn __repr__(&self) -> String {
        format!("<bbc.Selection: {} ids>", self.0.len())
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> Result<(Bound<'py, PyAny>, (Bound<'py, PyAny>,))> {
        let ids = match selected_ids(&self.0) {
            SelectedIds::Numbers(ids) => PyArray1::from_vec(py, copied(ids)?).into_any(),
            SelectedIds::Texts(ids) => {
                check_room(ids.iter().map(|id| id.len() + TEXT_OVERHEAD).sum())?;
                PyList::new(py, ids)?.into_any()
            }
        };
        Ok((py.import("bbc._native")?.getattr("selection")?, (ids,)))
    }
}
