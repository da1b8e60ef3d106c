//! What to take from a file.

/// What the vectors are for. It decides between the arrays of a file that holds both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Rows to index: `train` in an ann-benchmarks file.
    #[default]
    Base,
    /// Queries: `test` in an ann-benchmarks file.
    Queries,
}

/// Options for [`VectorFiles::open`](crate::VectorFiles::open).
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub(crate) column: Option<String>,
    pub(crate) id_column: Option<String>,
    pub(crate) role: Role,
}

impl ReadOptions {
    /// Base vectors, found by their type, without ids.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the column, field or array that holds the vectors. In a table with one number to a column,
    /// a prefix and a star (`emb_*`) names them all. Formats that hold one unnamed matrix ignore this.
    #[must_use]
    pub fn column(mut self, name: impl Into<String>) -> Self {
        self.column = Some(name.into());
        self
    }

    /// Names the column, field or array that holds an integer id for each row.
    #[must_use]
    pub fn id_column(mut self, name: impl Into<String>) -> Self {
        self.id_column = Some(name.into());
        self
    }

    /// Says what the vectors are for.
    #[must_use]
    pub fn role(mut self, role: Role) -> Self {
        self.role = role;
        self
    }
}
