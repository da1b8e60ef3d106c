//! From a key to the positions that may hold it, in a table that is used where it lies.
//!
//! An entry has a key's hash in its upper half and its position in the lower, and the entries rise. Hashes are spread evenly, so
//! a few guesses find one. Damage can hide a key, but no more.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::in_place::InPlace;
use crate::memory::{Access, Image, reserve};

/// Each guess leaves about the root of the error before it, so this many come within a few entries of billions.
const GUESSES: usize = 5;

/// The upper half of MurmurHash3's 64-bit finalizer (Appleby, public domain).
#[inline]
pub fn hash_of_id(id: i64) -> u32 {
    let mix = |value: u64, factor: u64| (value ^ value >> 33).wrapping_mul(factor);
    (mix(mix(id as u64, 0xff51_afd7_ed55_8ccd), 0xc4ce_b9fe_1a85_ec53) >> 32) as u32
}

/// A CRC alone would keep the patterns of texts that count up.
pub fn hash_of_text(text: &str) -> u32 {
    hash_of_id(crc32fast::hash(text.as_bytes()).into())
}

#[derive(Debug)]
pub struct Lookup(InPlace<u64>);

impl Lookup {
    pub fn stored(image: Arc<Image>, range: Range<usize>) -> Self {
        Self(InPlace::Stored(image, Access::Scattered, range))
    }

    /// For `count` keys with these hashes, by position.
    pub fn new(count: usize, hashes: impl Iterator<Item = u32>) -> Result<Self> {
        let mut entries = Vec::new();
        reserve(&mut entries, count)?;
        entries.extend(hashes.zip(0..count as u64).map(|(hash, position)| u64::from(hash) << 32 | position));
        entries.sort_unstable();
        Ok(Self(entries.into()))
    }

    pub fn entries(&self) -> &[u64] {
        &self.0
    }

    /// The positions of the keys that have this hash.
    pub fn find(&self, hash: u32) -> impl Iterator<Item = u32> {
        let [near] = self.guess([hash]);
        self.find_near(hash, near)
    }

    /// About where these hashes are. They go in step, so that their waits for memory overlap.
    pub fn guess<const N: usize>(&self, hashes: [u32; N]) -> [usize; N] {
        let entries = self.entries();
        let (mut places, mut seen) = ([0_usize; N], [0; N]);
        for _ in 0..if entries.is_empty() { 0 } else { GUESSES } {
            for ((place, seen), hash) in places.iter_mut().zip(&mut seen).zip(hashes) {
                let step = ((i128::from(hash) - i128::from(*seen)) * entries.len() as i128) >> u32::BITS;
                *place = place.saturating_add_signed(step as isize).min(entries.len() - 1);
                *seen = entries[*place] >> 32;
            }
        }
        places
    }

    /// [`find`](Self::find), which is quick if the hash lies `near` this place.
    pub fn find_near(&self, hash: u32, near: usize) -> impl Iterator<Item = u32> {
        let (entries, first, mut reach) = (self.entries(), u64::from(hash) << 32, 4);
        let around = loop {
            let (low, high) = (near.saturating_sub(reach), entries.len().min(near + reach));
            if (low == 0 || entries[low] < first) && entries.get(high).is_none_or(|&entry| entry >= first) {
                break low..high;
            }
            reach *= 4;
        };
        let rest = &entries[around.start + entries[around].partition_point(|&entry| entry < first)..];
        rest.iter().take_while(move |&&entry| entry >> 32 == u64::from(hash)).map(|&entry| entry as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_position_of_a_hash_is_found_however_hashes_are_spread() {
        let spreads: [fn(i64) -> u32; 4] =
            [hash_of_id, |id| hash_of_id(id / 5), |id| id as u32 / 2, |id| u32::MAX - (id * id) as u32];
        for (hash, count) in
            spreads.into_iter().flat_map(|hash| [0, 1, 2, 17, 1_500].map(|count| (hash, count)))
        {
            let lookup = Lookup::new(count as usize, (0..count).map(hash)).unwrap();
            for wanted in (0..count + 20).map(hash) {
                assert!(lookup.find(wanted).map(i64::from).eq((0..count).filter(|&id| hash(id) == wanted)));
            }
        }
    }
}
