//! What an index remembers of the file that it came from, so that saving there writes only the changes.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bbc_storage::internal::{FileState, Handle, Lock};

#[derive(Debug)]
pub(crate) struct OwnFile<Layout> {
    /// Without links.
    pub(crate) path: PathBuf,
    /// While it is open, no other file can pass for it.
    pub(crate) handle: Handle,
    /// As it was last read or written.
    pub(crate) state: FileState,
    /// It is of no more use once the index's rows have moved to other slots.
    pub(crate) layout: Option<Layout>,
    /// The writers' lock, if the index was opened to be edited.
    pub(crate) lock: Option<Arc<Lock>>,
}

/// What has just been written.
#[derive(Debug)]
pub(crate) struct Contents<Layout> {
    pub(crate) state: FileState,
    /// `None` if it is not fit for updates.
    pub(crate) layout: Option<Layout>,
}

/// The layout of a file of rows.
#[derive(Clone, Debug)]
pub(crate) struct SavedRows {
    /// The rows of each list in the first segment.
    pub(crate) first_rows: Vec<u32>,
    pub(crate) segments: Vec<SavedSlots>,
}

/// The index's slots of a segment's rows, in the file's order.
#[derive(Clone, Debug, Default)]
pub(crate) struct SavedSlots {
    pub(crate) slots: Vec<Range<u32>>,
    /// The lists that have rows in it.
    pub(crate) runs: usize,
}

impl SavedSlots {
    pub(crate) fn rows(&self) -> usize {
        self.slots.iter().map(Range::len).sum()
    }
}
