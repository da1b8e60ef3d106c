//! Mapped files, large allocations and the calls to the system about them: the only `unsafe` of this crate.

#![allow(unsafe_code)]

use std::fs::File;
use std::path::Path;

use memmap2::{Mmap, MmapMut, MmapOptions};

use crate::error::{Error, Result};

/// Sections and columns start at multiples of this.
pub const PAGE: usize = 4096;

/// The order in which mapped bytes are about to be read.
#[derive(Clone, Copy, Debug)]
pub enum Access {
    /// A row here and there: a missing page is read alone.
    Scattered,
    /// Front to back: the system reads ahead.
    Sequential,
}

/// The bytes of an index's rows.
#[derive(Debug)]
pub enum Image {
    Owned(MmapMut),
    /// One file, mapped once for each kind of access.
    Mapped {
        scattered: Mmap,
        sequential: Mmap,
    },
}

impl Image {
    /// So many bytes, in a new `file` or else in memory, as `fill` writes them.
    pub fn create<E: From<Error>>(
        bytes: usize,
        file: Option<&File>,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut memory = file.map_or_else(|| allocate(bytes), |file| map_new_file(file, bytes))?;
        fill(&mut memory)?;
        let Some(file) = file else { return Ok(Self::Owned(memory)) };
        drop(memory);
        Ok(Self::map(file, bytes)?)
    }

    /// Maps the first so many `bytes` of a file, which must never be cut off: those that are committed, or those of a file that
    /// is still being built.
    pub fn map(file: &File, bytes: usize) -> Result<Self> {
        let map = || {
            // SAFETY: no type can ensure that a mapped file keeps its bytes, so this rests on two agreements. bbc's writers
            // change none of these bytes but the first page, and nothing reads that page through a mapping. Other programs
            // must leave the file alone, as `Index::open` tells its callers. If one shortens it, or the disk fails, a read
            // ends the process with SIGBUS.
            unsafe { MmapOptions::new().len(bytes).map(file) }
        };
        let (scattered, sequential) = (map()?, map()?);
        // Neighbouring rows would push the codes out of memory. Advice may be ignored.
        #[cfg(unix)]
        let _ = scattered.advise(memmap2::Advice::Random);
        Ok(Self::Mapped { scattered, sequential })
    }

    #[inline]
    pub fn bytes(&self, access: Access) -> &[u8] {
        match (self, access) {
            (Self::Owned(bytes), _) => bytes,
            (Self::Mapped { scattered, .. }, Access::Scattered) => scattered,
            (Self::Mapped { sequential, .. }, Access::Sequential) => sequential,
        }
    }
}

/// Zeroed memory, on huge pages where the system has them: searches read it all over.
pub fn allocate(bytes: usize) -> Result<MmapMut> {
    let memory = MmapMut::map_anon(bytes).map_err(|_| Error::OutOfMemory(bytes as u128))?;
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    Ok(memory)
}

/// Maps a new, empty file, which has no name or a temporary one, with `bytes` zero bytes.
pub(crate) fn map_new_file(file: &File, bytes: usize) -> Result<MmapMut> {
    reserve_disk(file, bytes as u64)?;
    // SAFETY: bbc touches the file only through this mapping while that lives, and other programs have no reason to. Its blocks
    // are reserved, so a full disk gives an error above. A file system that copies on write may still run out, with SIGBUS.
    Ok(unsafe { MmapMut::map_mut(file)? })
}

fn reserve_disk(mut file: &File, bytes: u64) -> std::io::Result<()> {
    #[cfg(target_os = "linux")]
    match rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, bytes) {
        Err(rustix::io::Errno::OPNOTSUPP) => {}
        result => return Ok(result?),
    }
    let zeros = std::io::Read::take(std::io::repeat(0), bytes);
    std::io::copy(&mut std::io::BufReader::with_capacity(1 << 20, zeros), &mut file).map(drop)
}

/// Asks the allocator to give free pages back to the system. glibc's keeps hundreds of megabytes otherwise, after
/// many small arrays have been freed.
pub fn return_free_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: this is glibc's signature, and any thread may call it with any value.
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}

/// How often this thread has had to wait for a page from disk; always 0 where the system does not say.
pub(crate) fn major_faults() -> u64 {
    #[cfg(unix)]
    {
        #[cfg(target_os = "linux")]
        const WHO: libc::c_int = libc::RUSAGE_THREAD;
        #[cfg(not(target_os = "linux"))]
        const WHO: libc::c_int = libc::RUSAGE_SELF;
        // SAFETY: zeros are a valid `rusage`, and the call writes only to it.
        let usage = unsafe {
            let mut usage = std::mem::zeroed();
            libc::getrusage(WHO, &raw mut usage);
            usage
        };
        usage.ru_majflt as u64
    }
    #[cfg(not(unix))]
    0
}

/// `rows` times `columns` zeros, or an error in place of an abort.
pub fn zeroed<T: bytemuck::Zeroable>(rows: usize, columns: usize) -> Result<Vec<T>> {
    let values = rows.checked_mul(columns).and_then(|len| bytemuck::try_zeroed_vec(len).ok());
    values
        .inspect(prefer_huge_pages)
        .ok_or(Error::OutOfMemory(rows as u128 * columns as u128 * size_of::<T>() as u128))
}

/// Asks for huge pages under a large vector, as NumPy does for its arrays: the first touch of small ones takes several
/// times as long as writing them.
pub fn prefer_huge_pages<T>(values: &Vec<T>) {
    const HUGE_PAGE: usize = 2 << 20;
    /// Less is quicker in small pages under a hypervisor that takes free huge ones back.
    #[cfg(target_os = "linux")]
    const MIN_BYTES: usize = 128 << 20;
    let start = values.as_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let bytes = (values.capacity() * size_of::<T>()).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    #[cfg(target_os = "linux")]
    if bytes >= MIN_BYTES {
        // SAFETY: the pages lie within the vector's allocation, and this advice changes none of their bytes.
        unsafe { libc::madvise(start.wrapping_add(skipped).cast_mut().cast(), bytes, libc::MADV_HUGEPAGE) };
    }
    let _ = bytes;
}

/// Asks for the pages under `values`, which are about to be written. One call for all takes half the time of a fault for each.
pub fn prefault<T>(values: &mut [T]) {
    /// Less is likely to have pages already, and is not worth a system call.
    const MIN_BYTES: usize = 4 * PAGE;
    if size_of_val(values) >= MIN_BYTES {
        #[cfg(target_os = "linux")]
        {
            let before = values.as_ptr().addr() % rustix::param::page_size();
            let (start, bytes) =
                (values.as_mut_ptr().wrapping_byte_sub(before), before + size_of_val(values));
            // SAFETY: each page holds some of `values`, and this advice changes no byte. Kernels before 5.14 refuse it.
            unsafe { libc::madvise(start.cast(), bytes, libc::MADV_POPULATE_WRITE) };
        }
    }
}

/// Room for `more` values, or an error in place of an abort.
pub fn reserve<T>(values: &mut Vec<T>, more: usize) -> Result<()> {
    let bytes = (values.len() as u128 + more as u128) * size_of::<T>() as u128;
    values.try_reserve(more).map_err(|_| Error::OutOfMemory(bytes))
}

/// A copy, or an error in place of an abort.
pub fn copied<T: Copy>(values: &[T]) -> Result<Vec<T>> {
    let mut copy = Vec::new();
    reserve(&mut copy, values.len())?;
    copy.extend_from_slice(values);
    Ok(copy)
}

/// Fails unless so many more bytes can be had now. It stands before work that allocates in many places, each of which
/// would abort. No page is touched.
pub fn check_room(bytes: usize) -> Result<()> {
    /// Less is not worth a system call: a process that lacks it has no time left anyway.
    const MIN_CHECKED_BYTES: usize = 1 << 20;
    match bytes < MIN_CHECKED_BYTES || MmapMut::map_anon(bytes).is_ok() {
        true => Ok(()),
        false => Err(Error::OutOfMemory(bytes as u128)),
    }
}

/// A nameless file in `folder` for so many bytes, if they are many and one can be made there.
pub fn spill_file(folder: Option<&Path>, bytes: usize) -> Option<File> {
    const MIN_SPILLED_BYTES: usize = 256 << 20;
    folder.filter(|_| bytes >= MIN_SPILLED_BYTES).and_then(|folder| tempfile::tempfile_in(folder).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefaulting_keeps_the_values_and_their_neighbours() {
        let mut values = Vec::from_iter(0..100_000_u32);
        [0..0, 7..9, 1..99_999, 0..100_000].into_iter().for_each(|part| prefault(&mut values[part]));
        assert!(values.into_iter().eq(0..100_000));
    }
}
