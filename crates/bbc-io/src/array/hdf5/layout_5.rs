//! Lets `hdf5-pure` read the compressed datasets of HDF5 2.0, whose layout messages have version 5.
//!
//! That version only widens the field for a chunk's stored size, and every chunk index states that width itself. So such
//! a message is shown to the reader as version 4.

use hdf5_core::jenkins_lookup3;
use hdf5_pure::{FormatError, Source};

const LAYOUT_MESSAGE: u8 = 8;
const CHUNKED: u8 = 2;

pub(super) struct OlderLayouts<S>(pub(super) S);

impl<S: Source> Source for OlderLayouts<S> {
    fn len(&self) -> u64 {
        self.0.len()
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<(), FormatError> {
        self.0.read_at(offset, out)?;
        lower_version(out);
        Ok(())
    }
}

/// Changes a whole block of an object header. Its checksum tells that from anything else.
fn lower_version(block: &mut [u8]) -> Option<()> {
    let (messages, checksum) = block.split_last_chunk_mut()?;
    let start = match *messages {
        [b'O', b'H', b'D', b'R', 2, flags, ..] => {
            let (times, limits) = (usize::from(flags & 32 != 0), usize::from(flags & 16 != 0));
            6 + 16 * times + 4 * limits + (1 << (flags & 3))
        }
        [b'O', b'C', b'H', b'K', ..] => 4,
        _ => return None,
    };
    if jenkins_lookup3(messages).to_le_bytes() != *checksum {
        return None;
    }
    // A message's head has two more bytes if creation order is tracked, which only the header's first block says.
    let version = [4, 6].into_iter().find_map(|head| find_layout(messages, start, head))?;
    messages[version] = 4;
    *checksum = jenkins_lookup3(messages).to_le_bytes();
    Some(())
}

fn find_layout(messages: &[u8], mut at: usize, head: usize) -> Option<usize> {
    loop {
        let &[kind, low, high] = messages.get(at..)?.first_chunk()?;
        if kind == LAYOUT_MESSAGE {
            return messages.get(at + head..)?.starts_with(&[5, CHUNKED]).then_some(at + head);
        }
        at += head + usize::from(u16::from_le_bytes([low, high]));
    }
}
