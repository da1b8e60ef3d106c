//! How many buckets fit the L1 cache: the paper's equation for m.
//!
//! The paper's d/M is read as the number of sub-codes, d/4. With 32 KB that gives its m of 56, 80 and 92. For d = 96 it
//! gives 123, where the paper ran 120.

use std::sync::OnceLock;

const MIN_BUCKETS: usize = 8;
const MAX_BUCKETS: usize = 255;

/// The number of buckets whose tails fit this CPU's L1 cache beside a FastScan over vectors of `dim`
/// dimensions; from 8 to 255. Pass 0 if no scan shares the cache.
pub fn bucket_count(dim: usize) -> usize {
    static L1_BYTES: OnceLock<usize> = OnceLock::new();
    buckets_in(*L1_BYTES.get_or_init(|| l1_bytes().unwrap_or(32 << 10)), dim)
}

/// The buckets to use for the top `k`, if `wanted` are asked for. Buckets of a few scores each would only make
/// the threshold move more often.
pub(crate) fn buckets_for(k: usize, wanted: usize) -> usize {
    wanted.clamp(MIN_BUCKETS, MAX_BUCKETS).min(k / 16 + MIN_BUCKETS)
}

fn buckets_in(l1_bytes: usize, dim: usize) -> usize {
    // A sub-code takes half a byte in each of two batches of 32 rows, and 16 table entries.
    let scan_bytes = (dim / 4).saturating_mul(32 + 16);
    (l1_bytes.saturating_sub(scan_bytes) / 256).clamp(MIN_BUCKETS, MAX_BUCKETS)
}

fn l1_bytes() -> Option<usize> {
    l1_bytes_from_cpuid().or_else(|| {
        let size = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index0/size").ok()?;
        Some(size.trim().strip_suffix('K')?.parse::<usize>().ok()? << 10)
    })
}

#[cfg(target_arch = "x86_64")]
fn l1_bytes_from_cpuid() -> Option<usize> {
    use std::arch::x86_64::{__cpuid, __cpuid_count};
    // AMD reports the size in an extended leaf, and Intel the geometry in leaf 4.
    let amd =
        (__cpuid(0x8000_0000).eax >= 0x8000_0005).then(|| (__cpuid(0x8000_0005).ecx >> 24) as usize * 1024);
    amd.filter(|&bytes| bytes > 0).or_else(|| {
        let cache = (__cpuid(0).eax >= 4).then(|| __cpuid_count(4, 0)).filter(|cache| cache.eax & 31 == 1)?;
        let (ways, line, sets) = ((cache.ebx >> 22) + 1, (cache.ebx & 0xfff) + 1, cache.ecx as usize + 1);
        Some((ways * line) as usize * sets)
    })
}

#[cfg(not(target_arch = "x86_64"))]
fn l1_bytes_from_cpuid() -> Option<usize> {
    None
}

#[cfg(test)]
mod tests {
    use super::buckets_in;

    #[test]
    fn gives_the_papers_counts_and_stays_in_range() {
        let counts = [1536, 1024, 768, 96, 65_536].map(|dim| buckets_in(32 << 10, dim));
        assert_eq!(counts, [56, 80, 92, 123, 8]);
        assert_eq!(buckets_in(128 << 10, 0), 255);
    }
}
