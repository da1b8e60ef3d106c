//! The index file: builds into one, damage, other versions, and the samples of each format, which must always open.

use std::ops::Range;
use std::path::{Path, PathBuf};

use approx::assert_abs_diff_eq;
use bbc::{
    AddOptions, BuildOptions, Error, Index, Metric, OpenOptions, Quantizer, SearchOptions, Stats, Store,
    Vectors, WorkOptions,
};

use crate::common::{MANY_QUERIES, Model, build, embeddings, min_recall};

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
        ([&changed(8, 1)[..], &[0]].concat(), "after its end"),
        (changed(8, 3), "format 3, from a newer bbc"),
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

/// A file in `tests/format-1` or `tests/format-2`, and how it was made.
#[derive(Clone, Copy)]
struct Sample {
    format: u32,
    name: &'static str,
    metric: Metric,
    quantizer: Quantizer,
    store: Store,
    rows: usize,
    /// Whether the values are whole numbers, which are stored as bytes.
    bytes: bool,
    /// Whether the last rows were added later, and every hundredth row removed. In format 2, that took two updates.
    changed: bool,
    /// Whether every hundredth row held other values at first, which the first update replaced. Needs `changed`.
    replaced: bool,
    /// Whether an update holds a calibration, on queries that no test asks.
    calibrated: bool,
    /// Whether each row has the [`text_of_row`] as its id, and `id_of_row` only as its number.
    text_ids: bool,
    /// The sample of format 1 that the changes were appended to, in place of a build.
    migrated_from: Option<&'static Sample>,
    id_of_row: fn(i64) -> i64,
}

const PLAIN: Sample = Sample {
    format: 1,
    name: "rabitq-f32",
    metric: Metric::L2,
    quantizer: Quantizer::RaBitQ,
    store: Store::F32,
    rows: 1_200,
    bytes: false,
    changed: false,
    replaced: false,
    calibrated: false,
    text_ids: false,
    migrated_from: None,
    id_of_row: |row| row,
};

/// Has enough rows to be pruned at a large k, and ids of its own.
const LARGE: Sample = Sample {
    name: "large",
    rows: 20_000,
    bytes: true,
    id_of_row: |row| (5_000 - row) * 3_000_000_019,
    ..PLAIN
};

const UPDATED: Sample = Sample { format: 2, name: "updated", changed: true, ..PLAIN };

const SAMPLES: [Sample; 16] = [
    PLAIN,
    Sample { name: "rabitq-bytes", bytes: true, ..PLAIN },
    Sample { name: "rabitq-none", store: Store::None, ..PLAIN },
    Sample { name: "pq-f32", metric: Metric::InnerProduct, quantizer: Quantizer::Pq, ..PLAIN },
    Sample { name: "pq-f16", metric: Metric::Cosine, quantizer: Quantizer::Pq, store: Store::F16, ..PLAIN },
    Sample { name: "changed", changed: true, ..PLAIN },
    LARGE,
    Sample { format: 2, name: "packed", ..PLAIN },
    UPDATED,
    Sample { format: 2, name: "updated-none", changed: true, store: Store::None, ..PLAIN },
    Sample { format: 2, name: "ip", metric: Metric::InnerProduct, ..PLAIN },
    Sample { name: "pq-f16", metric: Metric::Cosine, quantizer: Quantizer::Pq, store: Store::F16, ..UPDATED },
    Sample { format: 2, name: "calibrated", rows: 8_000, calibrated: true, ..LARGE },
    Sample { name: "replaced-none", replaced: true, store: Store::None, ..UPDATED },
    Sample { name: "replaced-text-ids", replaced: true, text_ids: true, ..UPDATED },
    Sample { name: "migrated", rows: PLAIN.rows + LATER_ROWS, migrated_from: Some(&PLAIN), ..UPDATED },
];

/// The rows that a `changed` sample gained after its build.
const LATER_ROWS: usize = 30;

fn text_of_row(row: usize) -> String {
    format!("{}{row:03}", "é".repeat(row % 3))
}

impl Sample {
    fn path(&self) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/format-{}/{}.bbc", self.format, self.name))
    }

    fn open(&self) -> Index {
        println!("sample {}", self.name);
        Index::open_with(self.path(), &OpenOptions::new().verify(true)).unwrap()
    }

    /// Made by integer arithmetic alone, so that no later compiler or crate changes them.
    fn values(&self, rows: Range<usize>) -> Vec<f32> {
        let hash = |n: usize| {
            let mixed = (n as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
            mixed.wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 57
        };
        let byte = |at: usize| (hash(at) + hash((1 << 20) | (at % (7 * DIM)))) as f32;
        (rows.start * DIM..rows.end * DIM)
            .map(|at| if self.bytes { byte(at) } else { (byte(at) - 127.0) / 100.0 })
            .collect()
    }

    /// The values as the index keeps them before rounding: of unit length under cosine.
    fn scaled_values(&self, rows: Range<usize>) -> Vec<f32> {
        let mut values = self.values(rows);
        for row in values.chunks_mut(DIM).filter(|_| self.metric == Metric::Cosine) {
            let norm = row.iter().map(|value| value * value).sum::<f32>().sqrt();
            row.iter_mut().for_each(|value| *value /= norm);
        }
        values
    }

    fn ids(&self) -> Vec<i64> {
        (0..self.rows as i64).map(self.id_of_row).collect()
    }

    fn is_removed(&self, id: i64) -> bool {
        self.changed && id % 100 == 99
    }

    /// Passes `values` to `take` as these rows, with text ids if the sample has them.
    fn as_rows<T>(
        &self,
        values: &[f32],
        rows: impl IntoIterator<Item = usize>,
        take: impl FnOnce(Vectors<'_>) -> T,
    ) -> T {
        let texts: Vec<_> = rows.into_iter().map(text_of_row).collect();
        let texts: Vec<_> = texts.iter().map(String::as_str).collect();
        let vectors = Vectors::new(values, DIM).unwrap();
        take(if self.text_ids { vectors.with_text_ids(&texts).unwrap() } else { vectors })
    }

    /// Adds these rows, and returns the ids that the index gives them.
    fn add(&self, index: &mut Index, rows: Range<usize>) -> Vec<i64> {
        self.as_rows(&self.values(rows.clone()), rows, |rows| index.add(rows, &AddOptions::new()).unwrap())
    }

    /// Checks the documented recall, on queries that are like the rows and not among them.
    /// Returns the mean rows scanned and re-ranked.
    fn check_recall(&self, index: &Index, k: usize, target: f64) -> [usize; 2] {
        let ids = self.ids().into_iter().filter(|&id| !self.is_removed(id));
        // Rounded unit vectors are scored as they are.
        let metric = if self.metric == Metric::Cosine { Metric::InnerProduct } else { self.metric };
        let model = Model { metric, rows: ids.map(|id| (id, index.get(&[id]).unwrap())).collect() };
        let queries = self.scaled_values(self.rows..self.rows + MANY_QUERIES);
        let options = SearchOptions::top(k).recall(target);
        let recall = model.check(index, &queries, k, &options);
        assert!(recall >= min_recall(target, k), "{recall} for {target} at k = {k}");

        let found = index.search_batch(Vectors::new(&queries, DIM).unwrap(), &options).unwrap();
        let total = |count: fn(&Stats) -> usize| found.stats().iter().map(count).sum::<usize>();
        [total(Stats::scanned) / MANY_QUERIES, total(Stats::reranked) / MANY_QUERIES]
    }
}

#[test]
fn saved_files_hold_their_rows_and_no_others() {
    for sample in SAMPLES {
        let mut index = sample.open();
        assert_eq!(
            (index.metric(), index.quantizer(), index.store(), index.dim()),
            (sample.metric, sample.quantizer, sample.store, DIM)
        );
        let max_error = match sample.store {
            Store::F32 => 0.0,
            Store::F16 => 2.5e-4, // Half a step between 0.5 and 1.
            _ => 0.015,
        };
        let (values, mut live) = (sample.scaled_values(0..sample.rows), Vec::new());
        for (id, row) in sample.ids().into_iter().zip(values.chunks(DIM)) {
            if sample.is_removed(id) {
                assert!(matches!(index.get(&[id]), Err(Error::UnknownId { .. })), "{id}");
            } else {
                assert_abs_diff_eq!(index.get(&[id]).unwrap()[..], row, epsilon = max_error);
                live.push(id);
            }
        }
        let every_row = SearchOptions::top(usize::MAX).recall(1.0);
        let mut found = index.search_ids(&values[..DIM], &every_row).unwrap().into_ids();
        found.sort_unstable();
        live.sort_unstable();
        assert!(found == live && index.len() == live.len());

        // A removed id is not given out again.
        let added = sample.add(&mut index, sample.rows..sample.rows + 1);
        assert_eq!(added, [sample.ids().into_iter().max().unwrap() + 1]);
    }
}

#[test]
fn saved_files_keep_their_recall_at_a_small_k() {
    for sample in SAMPLES {
        let index = sample.open();
        let [scanned, reranked] = sample.check_recall(&index, 20, 0.95);
        assert!(scanned < sample.rows / 2 && reranked < 600, "{scanned} scanned, {reranked} re-ranked");
    }
}

#[test]
fn saved_files_are_searched_with_a_fixed_nprobe() {
    for sample in SAMPLES {
        let (index, queries) = (sample.open(), sample.values(0..40));
        let search =
            |options| index.search_ids_batch(Vectors::new(&queries, DIM).unwrap(), &options).unwrap();
        let found = search(SearchOptions::top(20).nprobe(index.nlist()));
        let truth = search(SearchOptions::top(20).recall(1.0));
        let pairs = found.ids().chunks(20).zip(truth.ids().chunks(20));
        let hits: usize =
            pairs.map(|(found, truth)| found.iter().filter(|id| truth.contains(id)).count()).sum();
        assert!(hits >= 40 * 20 * 98 / 100 && found.stats()[0].reranked() < 600, "{hits}");
    }
}

#[test]
fn saved_files_keep_their_recall_at_a_large_k() {
    // The small samples are searched exactly at this k, today.
    for sample in SAMPLES.iter().filter(|sample| sample.rows < LARGE.rows) {
        sample.check_recall(&sample.open(), 1_000, 0.95);
    }
    let index = LARGE.open();
    for (k, target) in [(1_000, 0.95), (1_000, 0.99), (2_000, 0.9)] {
        let [scanned, reranked] = LARGE.check_recall(&index, k, target);
        assert!(scanned < LARGE.rows / 2 && reranked < scanned, "{scanned} scanned, {reranked} re-ranked");
    }
}

#[test]
#[ignore = "shows how the samples were made; it never overwrites one"]
fn write_missing_samples() {
    for sample in SAMPLES.into_iter().filter(|sample| !sample.path().exists()) {
        assert_eq!(sample.format, bbc::FORMAT_VERSION, "only its own release can write an old sample");
        let first_rows = if sample.changed { sample.rows - LATER_ROWS } else { sample.rows };
        let replaced: Vec<_> = (50..first_rows).step_by(100).filter(|_| sample.replaced).collect();
        let (mut values, mut ids) = (sample.values(0..first_rows), sample.ids());
        for row in &replaced {
            values[row * DIM..][..DIM].reverse();
        }
        let options =
            BuildOptions::new().metric(sample.metric).quantizer(sample.quantizer).store(sample.store);
        let mut index = if let Some(old) = sample.migrated_from {
            std::fs::copy(old.path(), sample.path()).unwrap();
            Index::open(sample.path()).unwrap()
        } else {
            sample.as_rows(&values, 0..first_rows, |rows| {
                let rows = if ids[0] == 0 { rows } else { rows.with_ids(&ids).unwrap() };
                Index::build_file(&rows, sample.path(), &options).unwrap()
            })
        };
        if sample.calibrated {
            let queries = sample.values(sample.rows + MANY_QUERIES..sample.rows + 2 * MANY_QUERIES);
            index.calibrate(Vectors::new(&queries, DIM).unwrap(), &WorkOptions::new()).unwrap();
            index.save(sample.path()).unwrap();
        }
        for row in replaced {
            sample.as_rows(&sample.values(row..row + 1), [row], |rows| {
                let rows = if sample.text_ids { rows } else { rows.with_ids(&ids[row..=row]).unwrap() };
                index.add(rows, &AddOptions::new().replace(true)).unwrap();
            });
        }
        ids.retain(|&id| sample.is_removed(id));
        for first in (first_rows..sample.rows).step_by(25) {
            sample.add(&mut index, first..sample.rows.min(first + 25));
            index.remove(&ids, &WorkOptions::new()).unwrap();
            index.save(sample.path()).unwrap();
        }
    }
}

const TEXT_SAMPLE: Sample = Sample { format: 2, name: "text-ids", rows: 1_200, ..PLAIN };

fn sample_texts() -> Vec<String> {
    (0..TEXT_SAMPLE.rows).map(text_of_row).collect()
}

#[test]
#[ignore = "shows how the sample was made; it never overwrites it"]
fn write_missing_text_sample() {
    let (path, values, texts) = (TEXT_SAMPLE.path(), TEXT_SAMPLE.values(0..1_200), sample_texts());
    if path.exists() {
        return;
    }
    let texts: Vec<_> = texts.iter().map(String::as_str).collect();
    let rows = |rows: Range<usize>| {
        Vectors::new(&values[rows.start * DIM..rows.end * DIM], DIM)
            .unwrap()
            .with_text_ids(&texts[rows])
            .unwrap()
    };
    let mut index = Index::build_file(&rows(0..1_190), &path, &BuildOptions::new()).unwrap();
    index.add(rows(1_190..1_200), &AddOptions::new()).unwrap();
    index.remove(&[7], &WorkOptions::new()).unwrap();
    index.save(path).unwrap();
}

#[test]
fn saved_text_ids_name_their_rows() {
    let index = TEXT_SAMPLE.open();
    assert_eq!(index.len(), 1_199);
    for (row, text) in sample_texts().iter().enumerate() {
        let found = index.id_of(text).unwrap().map(|number| index.get(&[number]).unwrap());
        assert_eq!(found, (row != 7).then(|| TEXT_SAMPLE.values(row..row + 1)));
    }
}

#[test]
fn saved_text_ids_outlast_removing_and_replacing() {
    for sample in SAMPLES {
        let index = sample.open();
        assert_eq!(index.has_text_ids(), sample.text_ids);
        for (row, id) in sample.ids().into_iter().enumerate().filter(|_| sample.text_ids) {
            let (text, is_live) = (text_of_row(row), !sample.is_removed(id));
            assert_eq!(index.id_of(&text).unwrap(), is_live.then_some(id));
            assert!(!is_live || index.text_id(id) == Some(&text), "{text}");
        }
    }
}

/// Reads the bytes as `docs/index-format.md` gives them, since a save is free to pack a file instead of appending.
#[test]
fn samples_hold_the_updates_and_calibration_that_they_stand_for() {
    for sample in SAMPLES.into_iter().filter(|sample| sample.format == 2) {
        let bytes = std::fs::read(sample.path()).unwrap();
        let number = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
        let updates = 2 * u64::from(sample.changed) + u64::from(sample.calibrated);
        assert_eq!((bytes[8], number(3_072)), (2, updates), "{}", sample.name);
        if sample.calibrated {
            let name = b"miss_ratios";
            let entry = bytes.windows(name.len()).rposition(|window| window == name).unwrap();
            // In the last header, the section's size follows its name, a flag and an offset.
            assert!(number(entry + name.len() + 1 + 8) > 0);
        }
        if let Some(old) = sample.migrated_from {
            assert!(bytes[4096..].starts_with(&std::fs::read(old.path()).unwrap()[4096..]));
        }
    }
}

#[test]
fn every_sample_migrates_on_its_first_change() {
    let folder = tempfile::tempdir().unwrap();
    for sample in SAMPLES {
        let path = folder.path().join(sample.name);
        std::fs::copy(sample.path(), &path).unwrap();
        let (old, mut index) = (std::fs::read(&path).unwrap(), Index::open(&path).unwrap());
        sample.add(&mut index, sample.rows..sample.rows + 3);
        index.remove(&sample.ids()[..2], &WorkOptions::new()).unwrap();
        index.save(&path).unwrap();
        let new = std::fs::read(&path).unwrap();
        assert!(
            new[8] == 2 && (sample.format == 2 || new[4096..].starts_with(&old[4096..])),
            "{}",
            sample.name
        );
        assert!(Index::from_bytes(&new).unwrap().to_bytes().unwrap() == index.to_bytes().unwrap());
    }
}
