//! The number of a list.

use bytemuck::{Pod, TransparentWrapper, Zeroable};

/// A list's place among the centroids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable, TransparentWrapper)]
#[repr(transparent)]
pub struct ListId(pub u32);

impl ListId {
    /// Its place in an array with an entry for each list.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// The lists as kernels, which know only numbers, take them.
    #[inline]
    pub fn numbers(lists: &[Self]) -> &[u32] {
        Self::peel_slice(lists)
    }
}
