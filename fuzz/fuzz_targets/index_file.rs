//! Opens damaged index files, and searches and changes those that open.
//!
//! An input names one of the sample files and one call, and then lists edits to the file. The checksums are put
//! right afterwards, since they would otherwise stop nearly every input at the door.

#![no_main]

use std::sync::LazyLock;

use bbc::{AddOptions, Error, Index, Method, RangeOptions, SearchOptions, Vectors, WorkOptions};

const HEADER_START: usize = 20;
const RECORD: usize = 3072;

static SAMPLES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let folder = |format| format!("{}/../crates/bbc/tests/format-{format}", env!("CARGO_MANIFEST_DIR"));
    let entries = [1, 2].into_iter().flat_map(|format| std::fs::read_dir(folder(format)).unwrap());
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
});

fn number(bytes: &[u8], at: usize, len: usize) -> usize {
    bytes[at..at + len].iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte))
}

/// The header that counts in a sample, and where its checksum lies.
fn header(file: &[u8]) -> (usize, std::ops::Range<usize>) {
    match number(file, RECORD + 8, 8) {
        0 => (16, HEADER_START..HEADER_START + number(file, 12, 4)),
        start => (RECORD + 24, start..start + number(file, RECORD + 16, 8)),
    }
}

/// For each section of a sample: where its checksum lies, and its bytes.
fn sections(file: &[u8]) -> Vec<(usize, std::ops::Range<usize>)> {
    let header = header(file).1;
    let first = file[header.clone()].windows(13).position(|bytes| bytes == b"\x05\0\0\0\0\0\0\0codes");
    let mut at = header.start + first.unwrap();
    let mut sections = Vec::new();
    while at < header.end {
        at += 8 + number(file, at, 8) + 1;
        let (offset, len) = (number(file, at, 8), number(file, at + 8, 8));
        sections.push((at + 16, offset..offset + len));
        at += 20;
    }
    sections
}

fn damaged(sample: &[u8], edits: &[u8]) -> Vec<u8> {
    let (mut file, sections) = (sample.to_vec(), sections(sample));
    let (header_checksum, header) = header(sample);
    for [part, low, middle, high, bytes @ ..] in edits.as_chunks::<8>().0 {
        let range = sections.get(usize::from(part % 32)).map_or(&header, |(_, range)| range);
        let at = range.start + number(&[*low, *middle, *high], 0, 3) % range.len().max(1);
        file[at..].iter_mut().zip(&bytes[..usize::from(part / 64) + 1]).for_each(|(old, new)| *old = *new);
    }
    let record = (header_checksum > RECORD).then_some((RECORD + 28, RECORD..RECORD + 28));
    for (at, range) in sections.into_iter().chain([(header_checksum, header)]).chain(record) {
        let checksum = crc32fast::hash(&file[range]);
        file[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
    }
    file
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [sample, call, edits @ ..] = input else { return };
    let mut index = match Index::from_bytes(&damaged(&SAMPLES[usize::from(*sample) % SAMPLES.len()], edits)) {
        Ok(index) => index,
        Err(error) => return assert!(matches!(error, Error::Format { .. }), "{error}"),
    };
    let query = vec![0.5; index.dim()];
    let (row, work) = (Vectors::new(&query, query.len()).unwrap(), WorkOptions::new().threads(1));
    let methods = [Method::Auto, Method::Greedy, Method::Minimal, Method::Early, Method::Heap, Method::Flat];
    let top = SearchOptions::top(20).exact(call & 1 == 0);
    let options = match methods.get(usize::from(call / 4 % 16)) {
        Some(&method) => top.method(method).nprobe(2),
        None => top,
    };
    // The calls may refuse, but not crash. The slow ones get few of the numbers.
    let _ = match call {
        0..224 if call & 2 == 0 => index.search(&query, &options).map(drop),
        0..224 => index
            .search_ids(&query, &options)
            .map(|found| found.ids().iter().filter_map(|&id| index.text_id(id)).for_each(|text| drop(index.id_of(text)))),
        224..240 => {
            index.search_range(&query, &RangeOptions::within(10.0).deny(&index.select(&[1]))).map(drop)
        }
        240..244 => index.get(&[4]).map(drop),
        244..248 => index.to_bytes().map(drop),
        248..252 => index.add(row, &AddOptions::new().threads(1)).map(drop),
        252.. => index.remove(&[3], &work).map(drop),
    };
});
