//! Result files.

use std::{fs, io};

use bbc_io::ErrorKind::{Io, Usage};
use bbc_io::ResultColumns::{Ids, IdsAndScores};
use bbc_io::{ReadOptions, ResultWriter, read_ids};

use crate::common::*;

const EXTENSIONS: [&str; 6] = ["npy", "npz", "ivecs", "parquet", "csv", "TSV"];

#[test]
fn every_output_reads_back() {
    let scratch = Scratch::new();
    let ids: Vec<i64> = (0..24).map(|index| index * 1_000 - 5).collect();
    let scores = matrix();
    for (extension, columns) in EXTENSIONS.into_iter().flat_map(|name| [(name, Ids), (name, IdsAndScores)]) {
        for queries in [0, 1, 6] {
            let path = scratch.path(&format!("hits.{extension}"));
            let mut writer = ResultWriter::create(&path, columns).unwrap();
            for (ids, scores) in ids.chunks(4).zip(scores.chunks(4)).take(queries) {
                writer.write_query(ids, (columns == IdsAndScores).then_some(scores)).unwrap();
            }
            writer.finish().unwrap();
            assert_eq!(read_ids(&path).unwrap(), ids[..queries * 4], "{path:?}");
        }
    }
    for (name, column) in [("hits.npz", "scores"), ("hits.parquet", "score*"), ("hits.csv", "score*")] {
        assert_eq!(
            read_with(scratch.path(name), &ReadOptions::new().column(column)).unwrap().values(),
            scores
        );
    }
    assert_eq!(scratch.file_count(), EXTENSIONS.len());
}

#[test]
fn a_result_may_span_parquet_row_groups() {
    let scratch = Scratch::new();
    let ids: Vec<i64> = (0..1_500_000).collect();
    let mut writer = ResultWriter::create(scratch.path("a.parquet"), Ids).unwrap();
    ids.chunks(100_000).try_for_each(|ids| writer.write_query(ids, None)).unwrap();
    writer.finish().unwrap();
    assert!(read_ids(scratch.path("a.parquet")).unwrap() == ids);
}

#[test]
fn tsv_goes_to_any_stream() {
    let mut text = Vec::new();
    let mut writer = ResultWriter::tsv(&mut text, IdsAndScores);
    writer.write_query(&[7, -1], Some(&[0.1, 1e20])).unwrap();
    writer.write_query(&[], Some(&[])).unwrap();
    writer.write_query(&[3], Some(&[2.0])).unwrap();
    writer.finish().unwrap();
    assert_eq!(text, b"query\trank\tid\tscore\n0\t0\t7\t0.1\n0\t1\t-1\t1e20\n2\t0\t3\t2.0\n");
}

#[test]
fn a_closed_pipe_keeps_its_error() {
    let (_, closed) = io::pipe().unwrap();
    let error = ResultWriter::tsv(closed, Ids).finish().unwrap_err();
    assert_eq!(error.io_error().unwrap().kind(), io::ErrorKind::BrokenPipe);
}

#[test]
fn an_unfinished_result_leaves_the_old_file_alone() {
    for extension in EXTENSIONS {
        let scratch = Scratch::new();
        let path = scratch.file(&format!("hits.{extension}"), "old");
        let mut writer = ResultWriter::create(&path, Ids).unwrap();
        writer.write_query(&[1; 50_000], None).unwrap();
        drop(writer);
        assert_eq!((scratch.file_count(), fs::read(&path).unwrap()), (1, b"old".to_vec()));
    }
}

#[test]
fn what_a_format_cannot_hold_is_refused_and_nothing_stays() {
    let scratch = Scratch::new();
    for (name, ids, scores, words) in [
        ("a.ivecs", &[1 << 31][..], None, "a.ivecs: id 2147483648 does not fit"),
        ("a.npy", &[1, 2], None, "query 1 has 2 results"),
        ("a.csv", &[1], Some(&[1.0][..]), "scores do not match"),
    ] {
        let mut writer = ResultWriter::create(scratch.path(name), Ids).unwrap();
        writer.write_query(&[0], None).unwrap();
        assert_refused(writer.write_query(ids, scores), Usage, words);
        assert_refused(writer.finish(), Usage, "earlier write failed");
    }
    assert_refused(ResultWriter::create(scratch.path("a.xlsx"), Ids), Usage, "unknown output format");
    assert_refused(ResultWriter::create(scratch.path("gone/a.npy"), Ids), Io, "a.npy");
    assert_eq!(scratch.file_count(), 0);
}

#[cfg(feature = "hdf5")]
#[test]
fn an_ann_benchmarks_file_reads_back() {
    use bbc_io::{AnnBenchmark, MetricHint, Role, VectorFiles};

    let (scratch, rows) = (Scratch::new(), matrix());
    let path = scratch.path("set.hdf5");
    let set = AnnBenchmark::new(4, MetricHint::L2, &rows, &rows[16..]);
    assert_refused(set.ground_truth(&[4], &[0.0]).write(&path), Usage, "for each query");
    set.ground_truth(&[4, 5], &[0.0, 0.0]).write(&path).unwrap();
    let queries = VectorFiles::open([&path], &ReadOptions::new().role(Role::Queries)).unwrap();
    assert_eq!((queries.rows(), queries.metric_hint()), (2, Some(MetricHint::L2)));
    assert_eq!(read(&path).unwrap().values(), rows);
    assert_eq!(read_ids(&path).unwrap(), [4, 5]);
}
