//! Reads any bytes as vectors and as ids. An input is a file extension, a line break, and the file's contents.

#![no_main]

use std::path::Path;

use bbc_io::{Error, ReadOptions, VectorFiles, read_ids, read_text_ids};

const EXTENSIONS: [&str; 23] = [
    "npy",
    "npz",
    "fvecs",
    "ivecs",
    "bvecs",
    "fbin",
    "f16bin",
    "ibin",
    "u8bin",
    "i8bin",
    "bin",
    "safetensors",
    "parquet",
    "h5",
    "csv",
    "txt",
    "jsonl",
    "json",
    "tsv",
    "arrow",
    "zst",
    "gz",
    "unknown",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((extension, contents)) = EXTENSIONS
        .iter()
        .find_map(|name| Some((name, input.strip_prefix(name.as_bytes())?.strip_prefix(b"\n")?)))
    else {
        return;
    };
    let file = tempfile::Builder::new().suffix(&format!(".{extension}")).tempfile().unwrap();
    std::fs::write(&file, contents).unwrap();
    let path = file.path();
    for options in [ReadOptions::new(), ReadOptions::new().id_column("id"), ReadOptions::new().column("a.b")] {
        let read = VectorFiles::open([path], &options).and_then(|files| Ok((files.read_all()?, files)));
        match read {
            Ok((vectors, files)) => assert_eq!(vectors.rows() as u64, files.rows()),
            Err(error) => check_message(&error, path),
        }
    }
    for error in [read_ids(path).err(), read_text_ids(path).err()].into_iter().flatten() {
        check_message(&error, path);
    }
});

fn check_message(error: &Error, path: &Path) {
    assert_eq!(error.path(), Some(path));
    assert!(!error.to_string().contains('\n'));
    assert_ne!(error.kind(), bbc_io::ErrorKind::Io, "bad contents must not look like a bad disk: {error}");
}
