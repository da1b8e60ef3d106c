//! One matrix, saved by many tools, reads back the same; and damaged copies are refused.

use std::fs;

use bbc_io::ErrorKind::{Format, Io, Usage};
use bbc_io::{MetricHint, ReadOptions, Role, VectorFiles, read_ids, read_text_ids};

use crate::common::*;

const IDS: [i64; 6] = [-7, 0, 7, 14, 21, 28];

#[test]
fn every_format_holds_the_same_matrix() {
    for path in [fixtures("matrix"), fixtures("with-ids")].concat() {
        let vectors = read(&path).unwrap_or_else(|error| panic!("{error}"));
        assert_eq!((vectors.dim(), vectors.values(), vectors.ids()), (4, &matrix()[..], None), "{path:?}");
    }
}

#[test]
fn ids_come_from_their_column() {
    for path in fixtures("with-ids") {
        let vectors = read_with(&path, &ReadOptions::new().id_column("id")).unwrap();
        assert_eq!(vectors.into_parts(), (matrix(), Some(IDS.to_vec())), "{path:?}");
        assert_eq!(read_ids(&path).unwrap(), IDS, "{path:?}");
    }
    let keyed = ReadOptions::new().id_column("key");
    assert_refused(read_with(fixture("with-ids/list.parquet"), &keyed), Usage, "no column \"key\"");
    assert_refused(read_with(fixture("matrix/plain.npy"), &keyed), Usage, "no id column");
}

#[test]
fn text_ids_come_from_their_column() {
    for name in ["list.parquet", "deflated.npz", "cell.csv", "objects.jsonl", "table.arrow"] {
        let options = ReadOptions::new().id_column("title");
        let files = VectorFiles::open([fixture("with-ids").join(name)], &options).unwrap();
        let mut chunks = files.chunks();
        let chunk = chunks.next_chunk().unwrap().unwrap();
        let first = if name.ends_with("csv") || name.ends_with("jsonl") { "a \"b\",\nc" } else { "t" };
        assert_eq!((chunk.values(), chunk.ids()), (&matrix()[..], None), "{name}");
        assert_eq!(chunk.text_ids().unwrap()[..5], [first; 5], "{name}");
    }
    assert_eq!(read_text_ids(fixture("other/two-columns.parquet")).unwrap(), ["a", "b", "c", "d", "e", "f"]);
    assert_refused(read_ids(fixture("other/two-columns.parquet")), Usage, "text");
    assert_refused(read_text_ids(fixture("with-ids/list.parquet")), Usage, "one kind of id");
    assert_refused(read_ids(fixture("other/objects.npy")), Usage, "pickle");
}

#[test]
fn ids_of_any_shape_come_in_row_major_order() {
    for name in ["other/ids-fortran-3d.npy", "other/truth.ibin"] {
        assert_eq!(read_ids(fixture(name)).unwrap(), (0..24).collect::<Vec<_>>(), "{name}");
    }
    assert_eq!(read_ids(fixture("matrix/ann-benchmarks.h5")).unwrap(), [4, 5, 5, 4]);
    assert_refused(read(fixture("other/truth.ibin")), Format, "ground truth");
    assert_refused(read_ids(fixture("matrix/plain.npy")), Usage, "holds floats");

    let scratch = Scratch::new();
    let one = |descr: &str, data: &[u8]| {
        let header = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ()}}");
        read_ids(scratch.file("one.npy", npy(&header, data)))
    };
    assert_eq!(one("<f8", &5_f64.to_le_bytes()).unwrap(), [5]);
    assert_refused(one("<f8", &5.5_f64.to_le_bytes()), Format, "not an exact integer");
    assert_refused(one("<u8", &[255; 8]), Format, "does not fit");
    assert_refused(one("|b1", &[1]), Usage, "mask");
}

#[test]
fn the_role_picks_from_an_ann_benchmarks_file() {
    let options = ReadOptions::new().role(Role::Queries);
    let files = VectorFiles::open([fixture("matrix/ann-benchmarks.h5")], &options).unwrap();
    assert_eq!(files.metric_hint(), Some(MetricHint::Cosine));
    assert_eq!(files.read_all().unwrap().values(), &matrix()[16..]);
}

#[test]
fn the_newest_hdf5_layout_is_read_or_the_feature_is_named() {
    #[cfg(feature = "hdf5")]
    let is_supported = hdf5::library_version().0 >= 2;
    #[cfg(not(feature = "hdf5"))]
    let is_supported = true;
    let result = read(fixture("other/latest-gzip.h5"));
    if is_supported {
        assert_eq!(result.unwrap().values(), matrix());
    } else {
        assert_refused(result, Format, "`hdf5` feature");
    }
}

#[test]
fn two_vector_columns_need_a_choice() {
    let path = fixture("other/two-columns.parquet");
    assert_refused(read(&path), Usage, "\"image\", \"caption\"");
    assert_eq!(read_with(&path, &ReadOptions::new().column("caption")).unwrap().values(), matrix());
    let nested = read_with(fixture("matrix/nested.parquet"), &ReadOptions::new().column("doc.emb"));
    assert_eq!(nested.unwrap().values(), matrix());
}

#[test]
fn a_bad_row_is_refused_by_number() {
    for (name, words) in [
        ("null-row.parquet", "row 5: column \"emb\" is null"),
        ("short-row.parquet", "row 5: has 1 values where 4"),
        ("null-value.parquet", "row 5: column \"emb\" holds a null"),
        ("too-large.npy", "row 2: 1e39 is too large"),
    ] {
        assert_refused(read(fixture("other").join(name)), Format, &format!("{name}: {words}"));
    }
    let mut fvecs = fs::read(fixture("matrix/base.fvecs")).unwrap();
    fvecs[3 * 20] = 9;
    assert_refused(read(Scratch::new().file("a.fvecs", fvecs)), Format, "row 3: has 9 values");
}

#[test]
fn bytes_keep_their_sign() {
    let scratch = Scratch::new();
    let values = |name, contents| read(scratch.file(name, contents)).map(|vectors| vectors.into_parts().0);
    assert_eq!(values("a.bvecs", vec![2, 0, 0, 0, 1, 255]).unwrap(), [1.0, 255.0]);
    assert_eq!(values("A.U8BIN", big_ann(1, 2, &[1, 255])).unwrap(), [1.0, 255.0]);
    assert_eq!(values("a.i8bin.crop_nb_1", big_ann(1, 2, &[1, 255])).unwrap(), [1.0, -1.0]);
    assert_refused(values("a.bin", big_ann(1, 2, &[1, 255])), Format, "rename it");
}

#[test]
fn npy_headers_of_other_writers_are_read() {
    let header = "{\"shape\":(24L,),\"fortran_order\":False,\"descr\":\"<f4\"}\n";
    let vectors = read(Scratch::new().file("no-extension", npy(header, &bytes(&matrix())))).unwrap();
    assert_eq!((vectors.rows(), vectors.values()), (1, &matrix()[..]));
}

#[test]
fn a_header_that_claims_too_much_is_refused_on_opening() {
    let scratch = Scratch::new();
    let header = "{'descr': '<f4', 'fortran_order': False, 'shape': (4611686018427387904, 4)}";
    for (path, words) in [
        (scratch.file("a.npy", npy(header, &[])), "cut short"),
        (scratch.file("a.fbin", big_ann(u32::MAX, u32::MAX, &[0; 16])), "cut short"),
        (scratch.file("b.fbin", big_ann(1_000_000_000, 2, &[0; 16])), "write 2 into its first four bytes"),
        (scratch.file("c.fbin", big_ann(0, u32::MAX, &[])), "4294967295 dimensions"),
        (scratch.file("a.fvecs", [255; 8]), "cut short"),
        (scratch.file("a.safetensors", [127; 16]), "the header claims"),
        (scratch.file("a.vec", "4000000000 2\na 1 2\n"), "claims 4000000000 rows"),
        (fixture("other/claims-too-much.h5"), "cut short"),
    ] {
        assert_refused(VectorFiles::open([path], &ReadOptions::new()), Format, words);
    }
}

#[cfg(not(feature = "hdf5"))]
#[test]
fn an_hdf5_chunk_that_claims_too_much_is_refused_on_opening() {
    let mut contents = fs::read(fixture("with-ids/gzip-in-group.h5")).unwrap();
    // The size of the first chunk lies 24 bytes into the tree of chunks.
    let tree = contents.windows(5).position(|window| window == b"TREE\x01").unwrap();
    contents[tree + 24..][..4].fill(0x7f);
    let scratch = Scratch::new();
    let opened = VectorFiles::open([scratch.file("a.h5", contents)], &ReadOptions::new());
    assert_refused(opened, Format, "a chunk claims more");
}

#[test]
fn a_cut_binary_file_is_refused_by_name() {
    let scratch = Scratch::new();
    for path in [fixtures("matrix"), fixtures("with-ids")].concat() {
        let (name, contents) = (path.file_name().unwrap().to_str().unwrap(), fs::read(&path).unwrap());
        if !["csv", "txt", "h5"].iter().any(|extension| name.ends_with(extension)) {
            assert_refused(read(scratch.file(name, &contents[..contents.len() - 10])), Format, name);
        }
    }
}

#[test]
fn a_changed_byte_in_an_archive_fails_its_checksum() {
    let scratch = Scratch::new();
    let path = scratch.path("a.npz");
    let mut writer = bbc_io::ResultWriter::create(&path, bbc_io::ResultColumns::Ids).unwrap();
    writer.write_query(&[i64::from_le_bytes(*b"findthis")], None).unwrap();
    writer.finish().unwrap();
    let mut contents = fs::read(&path).unwrap();
    let position = contents.windows(8).position(|window| window == b"findthis").unwrap();
    contents[position] ^= 1;
    assert_refused(read_ids(scratch.file("a.npz", contents)), Format, "checksum");
}

#[test]
fn what_is_no_vector_file_is_named_as_such() {
    let scratch = Scratch::new();
    let missing = assert_refused(read(scratch.path("gone.npy")), Io, "gone.npy");
    assert_eq!(missing.io_error().unwrap().kind(), std::io::ErrorKind::NotFound);
    assert_refused(read(scratch.file("a.png", b"\x89PNG\x01\x02\x03\x04")), Format, "no known format");
    assert_refused(read(scratch.file("a.parquet", "version https://git-lfs.github.com")), Format, "Git LFS");
    assert_refused(read(scratch.file("a.csv", "")), Format, "holds no vectors");
}
