//! Tables that export to Arrow. They are read on the calling thread, which their producer may be tied to.

use std::time::Instant;

use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use bbc_io::internal::{Ids, ids_of_stream};
use numpy::PyArray1;
use pyo3::exceptions::{PyKeyboardInterrupt, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyList};

use crate::call::{POLL, Report};
use crate::errors::Result;

/// Is told the rows so far, and may stop the reading.
pub(crate) type Watch<'a> = &'a mut dyn FnMut(u64) -> Result<()>;

/// Takes over the stream in a capsule from `__arrow_c_stream__`, and has it `read` without the GIL.
#[allow(unsafe_code)]
pub(crate) fn read_stream<T: Send>(
    capsule: &Bound<'_, PyCapsule>,
    report: Report,
    read: impl FnOnce(RecordBatchStreamReader, Watch<'_>) -> Result<T> + Send,
) -> Result<T> {
    let pointer = capsule.pointer_checked(Some(c"arrow_array_stream"))?;
    // SAFETY: a capsule of this name holds such a stream, by Arrow's PyCapsule interface. It is moved out while the GIL
    // is held, and an empty one is left for the capsule to release.
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) };
    let mut polled = Instant::now();
    let mut watch = |rows: u64| {
        if polled.elapsed() > POLL {
            polled = Instant::now();
            let poll = |py: Python<'_>| {
                py.check_signals()?;
                report
                    .iter()
                    .try_for_each(|report| report.call1(py, ("reading", rows, None::<u64>)).map(drop))
            };
            Python::try_attach(poll).transpose()?;
        }
        Ok(())
    };
    let unreadable = |error| PyValueError::new_err(format!("the table cannot be read: {error}"));
    let result = capsule
        .py()
        .detach(|| read(RecordBatchStreamReader::try_new(stream).map_err(unreadable)?, &mut watch));
    result.map_err(|error| match PyErr::from(error) {
        // Where Ctrl-C meets a producer in Python, only its name comes through the stream.
        error if error.to_string().contains("KeyboardInterrupt") => PyKeyboardInterrupt::new_err(()).into(),
        error => error.into(),
    })
}

/// An array of int64, or a list of strings.
#[pyfunction]
pub(crate) fn ids_of_table<'py>(capsule: &Bound<'py, PyCapsule>) -> Result<Bound<'py, PyAny>> {
    Ok(match read_stream(capsule, None, |stream, watch| ids_of_stream(stream, watch))? {
        Ids::Integers(ids) => PyArray1::from_vec(capsule.py(), ids).into_any(),
        Ids::Texts(ids) => PyList::new(capsule.py(), ids)?.into_any(),
    })
}
