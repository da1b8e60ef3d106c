//! The crate's one error type.

use std::collections::TryReserveError;
use std::fmt::{self, Write as _};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A result whose error is this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Whose fault an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The operating system refused; [`Error::io_error`] says why.
    Io,
    /// The file is damaged, ambiguous or in no supported format.
    Format,
    /// The file may be sound, but the request does not fit it: an unknown column, say.
    Usage,
}

/// A failure to read or write. It displays as one line: the file, the row where there is one, and the cause.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    cause: Cause,
    path: Option<PathBuf>,
    row: Option<u64>,
    line: Option<u64>,
}

#[derive(Clone, Debug)]
enum Cause {
    Io(Arc<io::Error>),
    Format(String),
    Usage(String),
}

impl Error {
    /// Whose fault this is.
    pub fn kind(&self) -> ErrorKind {
        match self.0.cause {
            Cause::Io(_) => ErrorKind::Io,
            Cause::Format(_) => ErrorKind::Format,
            Cause::Usage(_) => ErrorKind::Usage,
        }
    }

    /// The operating system's error, if the kind is [`ErrorKind::Io`].
    pub fn io_error(&self) -> Option<&io::Error> {
        match &self.0.cause {
            Cause::Io(error) => Some(error),
            _ => None,
        }
    }

    /// The file or folder at fault.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// The row at fault, counted from 0 within its file.
    pub fn row(&self) -> Option<u64> {
        self.0.row
    }

    fn new(cause: Cause) -> Self {
        Self(Box::new(Details { cause, path: None, row: None, line: None }))
    }

    pub(crate) fn format(cause: impl Into<String>) -> Self {
        Self::new(Cause::Format(cause.into()))
    }

    pub(crate) fn usage(cause: impl Into<String>) -> Self {
        Self::new(Cause::Usage(cause.into()))
    }

    /// For an error from a parser of `format` that is not ours.
    pub(crate) fn damaged(format: &str, cause: impl fmt::Display) -> Self {
        Self::format(format!("cannot be read as {format}: {cause}"))
    }

    pub(crate) fn wrong_length(found: usize, expected: usize) -> Self {
        Self::format(format!("has {found} values where {expected} are expected"))
    }

    pub(crate) fn changed() -> Self {
        Self::format("the file changed while it was being read")
    }

    pub(crate) fn copy(&self) -> Self {
        Self(self.0.clone())
    }

    pub(crate) fn in_column(mut self, name: &str) -> Self {
        if let (Cause::Format(cause) | Cause::Usage(cause), false) = (&mut self.0.cause, name.is_empty()) {
            *cause += &format!(" (column {})", quoted(name));
        }
        self
    }

    pub(crate) fn in_file(mut self, path: &Path) -> Self {
        self.0.path.get_or_insert_with(|| path.to_owned());
        self
    }

    pub(crate) fn at_row(mut self, row: u64) -> Self {
        self.0.row.get_or_insert(row);
        self
    }

    pub(crate) fn at_line(mut self, line: u64) -> Self {
        self.0.line.get_or_insert(line);
        self
    }

    /// Turns a row counted within a chunk into one counted within the file.
    pub(crate) fn after_rows(mut self, rows: u64) -> Self {
        self.0.row = self.0.row.map(|row| row + rows);
        self
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        // Decompressors report damage as I/O errors, but without a code from the operating system.
        match (error.raw_os_error(), error.kind()) {
            (None, io::ErrorKind::UnexpectedEof) => Self::format("the file is cut short"),
            (None, io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput) => {
                Self::format(format!("the file is damaged: {error}"))
            }
            _ => Self::new(Cause::Io(error.into())),
        }
    }
}

#[doc(hidden)]
impl From<TryReserveError> for Error {
    fn from(_: TryReserveError) -> Self {
        io::Error::new(io::ErrorKind::OutOfMemory, "the contents do not fit in memory").into()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        if let Some(path) = self.path() {
            write!(text, "{}: ", path.display())?;
        }
        match (self.0.row, self.0.line) {
            (Some(row), Some(line)) => write!(text, "row {row} (line {line}): ")?,
            (Some(row), None) => write!(text, "row {row}: ")?,
            (None, Some(line)) => write!(text, "line {line}: ")?,
            (None, None) => {}
        }
        match &self.0.cause {
            Cause::Io(error) => write!(text, "{error}")?,
            Cause::Format(cause) | Cause::Usage(cause) => text.push_str(cause),
        }
        // Names and values quoted from a file may hold line breaks or terminal escapes.
        out.write_str(&text.replace(char::is_control, " "))
    }
}

impl std::error::Error for Error {}

/// Quotes a name or a value from a file, shortened to suit a one-line message.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    const MAX_BYTES: usize = 48;
    let text = text.as_ref();
    let ellipsis = if text.len() > MAX_BYTES { "..." } else { "" };
    format!("\"{}{ellipsis}\"", String::from_utf8_lossy(&text[..text.len().min(MAX_BYTES)]))
}

/// Quotes a list of names, without the middle of a long one.
pub(crate) fn quoted_list<T: AsRef<[u8]>>(names: impl IntoIterator<Item = T>) -> String {
    let mut names: Vec<String> = names.into_iter().map(quoted).collect();
    if names.len() > 8 {
        names.splice(5..names.len() - 2, ["...".to_owned()]);
    }
    names.join(", ")
}
