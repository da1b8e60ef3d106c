//! Arrays that are written once and then only read, in memory or in a file.

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bbc_simd::internal::Rows;
use bbc_storage::internal::{Access, Image, PAGE, Pager, spill_file};

use crate::api::{Generation, Result};

/// Where a new block goes.
#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    /// Into memory, or if it is large and there is a folder, into a nameless file there.
    Aside(Option<&'a Path>),
    /// Into a new index file, as its first sections.
    File(&'a File),
}

/// So many arrays, which are the sections of a file or will be.
#[derive(Clone, Debug)]
pub(super) struct Block<const N: usize> {
    /// Tells a save whether its file has them already.
    pub(super) stamp: Generation,
    image: Arc<Image>,
    ranges: [Range<usize>; N],
}

impl<const N: usize> Block<N> {
    pub(super) fn in_image(image: &Arc<Image>, ranges: [Range<usize>; N]) -> Self {
        Self { stamp: Generation::next(), image: image.clone(), ranges }
    }

    /// Arrays of so many bytes, as `fill` writes them over zeros.
    pub(super) fn create(
        sizes: [usize; N],
        place: Place<'_>,
        fill: impl FnOnce([&mut [u8]; N]) -> Result<()>,
    ) -> Result<Self> {
        let mut end = PAGE;
        let ranges = sizes.map(|size| {
            let start = end.next_multiple_of(PAGE);
            end = start + size;
            start..end
        });
        let create = |file| {
            Image::create(end, file, |bytes| {
                fill(bytes.get_disjoint_mut(ranges.clone()).expect("they lie apart"))
            })
        };
        let image = match place {
            Place::Aside(folder) => create(spill_file(folder, end).as_ref())?,
            Place::File(file) => create(Some(file))?,
        };
        Ok(Self::in_image(&image.into(), ranges))
    }

    #[inline]
    pub(super) fn array(&self, number: usize, access: Access) -> &[u8] {
        &self.image.bytes(access)[self.ranges[number].clone()]
    }

    /// An array of whole values; empty if damage has given it another size.
    #[inline]
    pub(super) fn values<T: bytemuck::Pod>(&self, number: usize, access: Access) -> &[T] {
        bytemuck::try_cast_slice(self.array(number, access)).unwrap_or_default()
    }

    /// Starts reading runs of rows, of `size` bytes each, if the array seems to be on disk.
    pub(super) fn fetch(&self, (number, size): (usize, usize), runs: impl Iterator<Item = Range<usize>>) {
        let Some(mut pager) =
            Pager::new(&self.image, Rows::new(self.array(number, Access::Scattered), &[], size))
        else {
            return;
        };
        let mut runs = Vec::from_iter(runs.filter(|run| !run.is_empty()));
        if !runs.is_empty() && pager.is_cold(|at| runs[at % runs.len()].start) {
            runs.sort_unstable_by_key(|run| run.start);
            runs.into_iter().for_each(|run| pager.add(run));
            pager.request();
        }
    }

    pub(super) fn sizes(&self) -> [usize; N] {
        self.ranges.each_ref().map(Range::len)
    }
}
