//! The index file: builds into one, damage, other versions, and files that format 1 must always open.

mod common;

use std::path::{Path, PathBuf};

use bbc::{
    AddOptions, BuildOptions, Error, Index, Metric, OpenOptions, Quantizer, SearchOptions, Store, Vectors,
    WorkOptions,
};
use common::{Model, build, embeddings};

const DIM: usize = 36;

#[test]
fn building_into_a_file_writes_what_saving_does() {
    let (folder, rows) = (tempfile::tempdir().unwrap(), embeddings(3_001, DIM, 0));
    let path = folder.path().join("a.bbc");
    for rows in [&rows[..], &[]] {
        Index::build_file(&Vectors::new(rows, DIM).unwrap(), &path, &BuildOptions::new()).unwrap();
        assert!(std::fs::read(&path).unwrap() == build(rows, DIM, &BuildOptions::new()).to_bytes().unwrap());
    }
    let spoilt = [rows, vec![f32::NAN; DIM]].concat();
    assert!(Index::build_file(&Vectors::new(&spoilt, DIM).unwrap(), &path, &BuildOptions::new()).is_err());
    assert_eq!((Index::open(&path).unwrap().len(), folder.path().read_dir().unwrap().count()), (0, 1));
}

#[test]
fn each_kind_of_wrong_file_is_named() {
    let whole = build(&embeddings(100, DIM, 0), DIM, &BuildOptions::new()).to_bytes().unwrap();
    let changed = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    for (bytes, cause) in [
        (Vec::new(), "empty"),
        (b"id,score\n".to_vec(), "not a bbc index"),
        (whole[..whole.len() - 1].to_vec(), "cut short"),
        ([&whole[..], &[0]].concat(), "after its end"),
        (changed(8, 2), "format 2, from a newer bbc"),
        (changed(20, 0xff), "header fails its checksum"),
        (changed(4096, !whole[4096]), "\"codes\" fails its checksum"),
    ] {
        let error = Index::from_bytes(&bytes).unwrap_err();
        assert!(matches!(error, Error::Format { .. }) && error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn damaged_rows_never_crash_a_search_or_a_change() {
    let (folder, rows) = (tempfile::tempdir().unwrap(), embeddings(2_000, DIM, 0));
    for (store, garbage) in [(Store::F32, 0xff), (Store::F32, 0x7f), (Store::F16, 0xfe), (Store::None, 0xff)]
    {
        let mut bytes = build(&rows, DIM, &BuildOptions::new().store(store)).to_bytes().unwrap();
        let rows_end = bytes.len() - 12 * 4096 - 8192;
        bytes[4096..rows_end]
            .chunks_mut(700)
            .for_each(|part| part.iter_mut().take(300).for_each(|byte| *byte = garbage));
        let path = folder.path().join(format!("{store}-{garbage}.bbc"));
        std::fs::write(&path, bytes).unwrap();
        let mut index = Index::open(&path).unwrap();
        for options in
            [SearchOptions::top(50), SearchOptions::top(50).exact(false).nprobe(9), SearchOptions::top(2_000)]
        {
            assert_eq!(
                index.search(&rows[..DIM], &options).unwrap().k(),
                index.search_ids(&rows[..DIM], &options).unwrap().k()
            );
        }
        index.add(Vectors::new(&rows[..900 * DIM], DIM).unwrap(), &AddOptions::new()).unwrap();
        assert_eq!(Index::from_bytes(&index.to_bytes().unwrap()).unwrap().len(), 2_900);
    }
}

/// The files in `tests/format-1`, with the options that they were built with.
const PINNED: [(&str, Metric, Quantizer, Store); 6] = [
    ("rabitq-f32", Metric::L2, Quantizer::RaBitQ, Store::F32),
    ("rabitq-bytes", Metric::L2, Quantizer::RaBitQ, Store::F32),
    ("rabitq-none", Metric::L2, Quantizer::RaBitQ, Store::None),
    ("pq-f32", Metric::InnerProduct, Quantizer::Pq, Store::F32),
    ("pq-f16", Metric::Cosine, Quantizer::Pq, Store::F16),
    ("changed", Metric::L2, Quantizer::RaBitQ, Store::F32),
];
const PINNED_ROWS: usize = 1_200;

fn pinned_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/format-1/{name}.bbc"))
}

/// Made by integer arithmetic alone, so that no later compiler or crate changes them.
fn pinned_rows(name: &str) -> Vec<f32> {
    let hash = |n: usize| {
        (n as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
            >> 57
    };
    let byte = |at: usize| (hash(at) + hash((1 << 20) | (at % (7 * DIM)))) as f32;
    (0..PINNED_ROWS * DIM)
        .map(|at| if name == "rabitq-bytes" { byte(at) } else { (byte(at) - 127.0) / 100.0 })
        .collect()
}

#[test]
fn files_of_format_1_open_whole() {
    for (name, metric, quantizer, store) in PINNED {
        let mut index = Index::open_with(pinned_path(name), &OpenOptions::new().verify(true)).unwrap();
        assert_eq!(
            (index.metric(), index.quantizer(), index.store(), index.dim()),
            (metric, quantizer, store, DIM)
        );
        let rows = pinned_rows(name);
        let mut model = Model::new(&rows, DIM, metric);
        model.rows.retain(|id, _| name != "changed" || id % 100 != 99);
        assert_eq!(index.len(), model.rows.len());
        for (&id, row) in &mut model.rows {
            let stored = index.get(&[id]).unwrap();
            let norm = if metric == Metric::Cosine {
                row.iter().map(|value| value * value).sum::<f32>().sqrt()
            } else {
                1.0
            };
            let most_error = if store == Store::F32 { 0.0 } else { 0.015 };
            assert!(
                stored.iter().zip(&*row).all(|(stored, given)| (stored - given / norm).abs() <= most_error),
                "{name}"
            );
            *row = stored;
        }
        // Rounded unit vectors are scored as they are.
        model.metric = if metric == Metric::Cosine { Metric::InnerProduct } else { metric };
        let queries: Vec<_> = model.rows.values().take(40).flatten().copied().collect();
        for options in [SearchOptions::top(20), SearchOptions::top(20).nprobe(index.nlist())] {
            let found = index.search_ids_batch(Vectors::new(&queries, DIM).unwrap(), &options).unwrap();
            let recalls = queries
                .chunks(DIM)
                .zip(found.ids().chunks(20))
                .map(|(query, ids)| model.recall(query, 20, ids));
            assert!(recalls.sum::<f64>() / 40.0 >= 0.92 && found.stats()[0].reranked() < 600, "{name}");
        }
        assert_eq!(
            index.add(Vectors::new(&rows[..DIM], DIM).unwrap(), &AddOptions::new()).unwrap(),
            [PINNED_ROWS as i64]
        );
    }
}

#[test]
#[ignore = "shows how the pinned files were made; it never overwrites one"]
fn write_missing_pinned_files() {
    for (name, metric, quantizer, store) in
        PINNED.into_iter().filter(|(name, ..)| !pinned_path(name).exists())
    {
        let rows = pinned_rows(name);
        let (first, later) = rows.split_at(if name == "changed" { 1_100 * DIM } else { rows.len() });
        let mut index =
            build(first, DIM, &BuildOptions::new().metric(metric).quantizer(quantizer).store(store));
        if name == "changed" {
            index.add(Vectors::new(later, DIM).unwrap(), &AddOptions::new()).unwrap();
            index.remove(&(99..1_200).step_by(100).collect::<Vec<_>>(), &WorkOptions::new()).unwrap();
        }
        index.save(pinned_path(name)).unwrap();
    }
}
