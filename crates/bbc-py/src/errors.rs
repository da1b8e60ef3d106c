//! The engine's errors as Python exceptions.

use std::io;
use std::path::PathBuf;

use pyo3::exceptions::{PyKeyError, PyMemoryError, PyOSError, PyValueError};
use pyo3::prelude::*;

pyo3::create_exception!(bbc, FormatError, PyValueError, "A file is damaged, or not of the expected format.");

pyo3::create_exception!(
    bbc,
    ConflictError,
    PyOSError,
    "Another writer has changed the file, so nothing was saved."
);

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// An exception that `?` can make from the errors of the other crates, also without the GIL.
pub(crate) struct Error(PyErr);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl From<PyErr> for Error {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<numpy::AsSliceError> for Error {
    fn from(error: numpy::AsSliceError) -> Self {
        Self(error.into())
    }
}

impl From<bbc_storage::internal::Error> for Error {
    fn from(error: bbc_storage::internal::Error) -> Self {
        bbc::Error::from(error).into()
    }
}

impl From<bbc::Error> for Error {
    fn from(error: bbc::Error) -> Self {
        let message = error.to_string();
        match error {
            bbc::Error::UnknownId { .. } => Self(PyKeyError::new_err(message)),
            bbc::Error::Format { .. } => Self(FormatError::new_err(message)),
            bbc::Error::Conflict { .. } => Self(ConflictError::new_err(message)),
            bbc::Error::OutOfMemory { .. } => Self(PyMemoryError::new_err(message)),
            bbc::Error::Io { path, cause, .. } => os_error(&cause, path, message),
            bbc::Error::Source(cause) => match cause.downcast::<PyErr>() {
                Ok(raised) => Self(*raised),
                Err(cause) => match cause.downcast::<bbc_io::Error>() {
                    Ok(cause) => Self::from(*cause),
                    Err(_) => Self(PyValueError::new_err(message)),
                },
            },
            _ => Self(PyValueError::new_err(message)),
        }
    }
}

impl From<bbc_io::Error> for Error {
    fn from(error: bbc_io::Error) -> Self {
        let message = error.to_string();
        match error.io_error() {
            Some(cause) => os_error(cause, error.path().map(PathBuf::from), message),
            None if error.kind() == bbc_io::ErrorKind::Format => Self(FormatError::new_err(message)),
            None => Self(PyValueError::new_err(message)),
        }
    }
}

/// Python picks the subclass, such as `FileNotFoundError`, from the error number.
fn os_error(cause: &io::Error, path: Option<PathBuf>, message: String) -> Error {
    Error(match cause.raw_os_error() {
        Some(number) if cfg!(unix) => {
            let text = cause.to_string().replace(&format!(" (os error {number})"), "");
            PyOSError::new_err((number, text, path.map(PathBuf::into_os_string)))
        }
        _ => io::Error::new(cause.kind(), message).into(),
    })
}
