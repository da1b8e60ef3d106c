//! Several files as one set, read in chunks.

use bbc_io::ErrorKind::{Format, Usage};
use bbc_io::{ReadOptions, VectorFiles};

use crate::common::*;

fn fbin(dim: u32, values: &[f32]) -> Vec<u8> {
    big_ann(values.len() as u32 / dim, dim, &bytes(values))
}

#[test]
fn a_folder_is_read_in_natural_order_without_its_markers() {
    let scratch = Scratch::new();
    for part in 0..12 {
        scratch.file(&format!("set/day={}/part-{part}.fbin", part / 6), fbin(1, &[part as f32; 2]));
    }
    for marker in ["_SUCCESS", ".part-0.fbin", "_temporary/part-0.fbin", "README.txt", "info.json"] {
        scratch.file(&format!("set/{marker}"), "x");
    }
    scratch.file("set/empty.fbin", fbin(1, &[]));
    let files = VectorFiles::open([scratch.path("set")], &ReadOptions::new()).unwrap();
    let expected: Vec<f32> = (0..24).map(|row| (row / 2) as f32).collect();
    assert_eq!(files.read_all().unwrap().values(), expected);
    assert_eq!(files.locate(21), Some((&*scratch.path("set/day=1/part-10.fbin"), 1)));
    assert_eq!(files.locate(24), None);
}

#[test]
fn reordering_the_given_files_is_noted() {
    let scratch = Scratch::new();
    let paths = [scratch.file("a10.fbin", fbin(1, &[10.0])), scratch.file("a9.csv", "9")];
    let files = VectorFiles::open(paths, &ReadOptions::new()).unwrap();
    assert_eq!(files.read_all().unwrap().values(), [9.0, 10.0]);
    assert!(files.notes()[0].contains("natural order"));
}

#[test]
fn files_that_are_not_one_set_are_refused() {
    for names in [["train.csv", "test.csv"], ["train.csv", "shuffle_train.csv"], ["a.csv", "b.npy"]] {
        let scratch = Scratch::new();
        let paths = names.map(|name| scratch.file(name, "1"));
        assert_refused(
            VectorFiles::open([paths[0].parent().unwrap()], &ReadOptions::new()),
            Usage,
            "parts of one set",
        );
    }
    let scratch = Scratch::new();
    assert_refused(VectorFiles::open([scratch.path("")], &ReadOptions::new()), Usage, "no vector files");
    let (a, b) = (scratch.file("a.csv", "5,6"), scratch.file("b.csv", "5,6,7"));
    assert_refused(VectorFiles::open([&a, &a], &ReadOptions::new()), Usage, "given twice");
    assert_refused(VectorFiles::open([a, b], &ReadOptions::new()), Usage, "b.csv: has 3 dimensions, but");
    let swapped = [scratch.file("a.csv", "x,y\n5,6"), scratch.file("b.csv", "y,x\n6,5")];
    assert_refused(VectorFiles::open(swapped, &ReadOptions::new()), Usage, "differ in name or order");
}

#[test]
fn chunks_are_bounded_and_every_pass_is_the_same() {
    let (rows, dim) = (2_500, 1_000);
    let values: Vec<f32> = (0..rows * dim).map(|index| index as f32).collect();
    let by_column: Vec<f32> =
        (0..rows * dim).map(|index| values[index % rows * dim + index / rows]).collect();
    let header = "{'descr': '<f4', 'fortran_order': True, 'shape': (2500, 1000)}";
    let scratch = Scratch::new();
    let paths = [
        scratch.file("a.fbin", fbin(1_000, &values)),
        scratch.file("b.npy", npy(header, &bytes(&by_column))),
    ];
    let files = VectorFiles::open(paths, &ReadOptions::new()).unwrap();
    let expected = values.repeat(2);
    assert!(files.read_all().unwrap().values() == expected);
    for _ in 0..2 {
        let (mut chunks, mut seen) = (files.chunks(), Vec::new());
        while let Some(chunk) = chunks.next_chunk().unwrap() {
            assert!(size_of_val(chunk.values()) <= 4 << 20);
            assert_eq!(
                (chunk.first_row() as usize, chunk.rows()),
                (seen.len() / dim, chunk.values().len() / dim)
            );
            seen.extend_from_slice(chunk.values());
        }
        assert!(seen == expected);
    }
}

#[test]
fn an_error_in_a_later_chunk_names_its_row_and_ends_the_pass() {
    let mut contents = [&4096_u32.to_le_bytes()[..], &[7; 4096]].concat().repeat(300);
    contents[290 * 4100] = 1;
    let scratch = Scratch::new();
    let files = VectorFiles::open([scratch.file("a.bvecs", contents)], &ReadOptions::new()).unwrap();
    let mut chunks = files.chunks();
    assert!(chunks.next_chunk().unwrap().is_some());
    assert_eq!(chunks.next_chunk().unwrap_err().row(), Some(290));
    assert!(chunks.next_chunk().unwrap().is_none());
}

#[test]
fn a_file_that_changes_between_passes_is_refused() {
    let scratch = Scratch::new();
    let files = VectorFiles::open([scratch.file("a.csv", "5,6\n")], &ReadOptions::new()).unwrap();
    scratch.file("a.csv", "3,4\n5,6\n");
    assert_refused(files.read_all(), Format, "changed");
}

#[test]
fn a_set_can_be_shared_between_threads() {
    let files = VectorFiles::open([fixture("with-ids/list.parquet")], &ReadOptions::new()).unwrap();
    let mut chunks = files.chunks();
    let rows =
        std::thread::scope(|scope| scope.spawn(move || chunks.next_chunk().unwrap().unwrap().rows()).join());
    assert_eq!(rows.unwrap(), 6);
}
