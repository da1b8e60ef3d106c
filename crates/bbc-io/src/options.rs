//! What to take from a file.

use std::path::PathBuf;

/// What the vectors are for. It decides between the arrays of a file that holds both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Rows to index: `train` in an ann-benchmarks file.
    #[default]
    Base,
    /// Queries: `test` in an ann-benchmarks file. They may come from a pipe, and `-` is standard input.
    Queries,
}

/// Options for [`VectorFiles::open`](crate::VectorFiles::open).
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub(crate) column: Option<String>,
    pub(crate) id_column: Option<String>,
    pub(crate) text_ids: bool,
    pub(crate) role: Role,
    pub(crate) documents: bool,
    pub(crate) pipe_folder: Option<PathBuf>,
}

impl ReadOptions {
    /// Base vectors, found by their type, without ids.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the column, field or array that holds the vectors; `a.b` is a nested one. In a table with one number to a
    /// column, `emb_*` or `first:last` names them all. Formats that hold one unnamed matrix ignore this.
    #[must_use]
    pub fn column(mut self, name: impl Into<String>) -> Self {
        self.column = Some(name.into());
        self
    }

    /// Names the column, field or array that holds an id for each row, an integer or text.
    #[must_use]
    pub fn id_column(mut self, name: impl Into<String>) -> Self {
        self.id_column = Some(name.into());
        self
    }

    /// Reads the id column of a text file as text, even if all its ids look like integers.
    #[must_use]
    pub fn text_ids(mut self, text_ids: bool) -> Self {
        self.text_ids = text_ids;
        self
    }

    /// Lets a row hold any number of vectors: a list of lists, or a matrix of an array with three axes.
    /// [`Chunk::lengths`](crate::Chunk::lengths) then says how many.
    #[must_use]
    pub fn documents(mut self, documents: bool) -> Self {
        self.documents = documents;
        self
    }

    /// Lets base vectors come from a pipe too, or from standard input as `-`. They are copied into a nameless file in `folder`.
    #[must_use]
    pub fn pipe_folder(mut self, folder: impl Into<PathBuf>) -> Self {
        self.pipe_folder = Some(folder.into());
        self
    }

    /// Says what the vectors are for.
    #[must_use]
    pub fn role(mut self, role: Role) -> Self {
        self.role = role;
        self
    }
}
