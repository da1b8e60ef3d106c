#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]
#![allow(
    missing_docs,
    reason = "nothing here is public, and `docs/index-format.md` defines the fields on disk"
)]

#[cfg(not(all(target_endian = "little", target_pointer_width = "64")))]
compile_error!("index files are used in place, which needs a little-endian, 64-bit target");

mod commit;
mod encoding;
mod error;
mod header;
mod huge_writes;
mod in_place;
mod lock;
mod lookup;
mod memory;
mod pager;
mod replace;
mod rows;
mod slots;
mod texts;
mod update;

/// What the other `bbc` crates build on. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use same_file::Handle;

    pub use crate::commit::{FileState, MAGIC};
    pub use crate::encoding::Encoding;
    pub use crate::error::{Error, Result};
    pub use crate::header::{FORMAT_VERSION, Header, ListRecord, Run, Section, SectionWriter, names};
    pub use crate::huge_writes::HugeWrites;
    pub use crate::in_place::InPlace;
    pub use crate::lock::Lock;
    pub use crate::lookup::{Lookup, hash_of_id, hash_of_text};
    pub use crate::memory::{
        Access, Image, PAGE, allocate, check_room, copied, prefault, prefer_huge_pages, reserve,
        return_free_memory, spill_file, zeroed,
    };
    pub use crate::pager::Pager;
    pub use crate::replace::{Replacement, folder_of, require_regular_file, resolve};
    pub use crate::rows::{Column, Ids, RowStore, RowsMut, Segment, Widths, check_row_count};
    pub use crate::slots::{Slot, SlotSet, blocks_of};
    pub use crate::texts::{TextEntry, Texts};
    pub use crate::update::{Disk, Update};
}
