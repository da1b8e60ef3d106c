//! Documents of many vectors, against brute force.

use std::collections::{BTreeMap, HashSet};

use approx::assert_abs_diff_eq;
use bbc::{
    AddOptions, BuildOptions, DocumentIndex, Documents, Error, Index, Metric, Neighbors, OpenOptions,
    Progress, SearchOptions, Store, WorkOptions,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::common::embeddings;

const DIM: usize = 24;

/// Documents of 1 to `longest` vectors.
struct Corpus {
    values: Vec<f32>,
    lengths: Vec<usize>,
}

impl Corpus {
    fn new(count: usize, longest: usize, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let lengths = Vec::from_iter((0..count).map(|_| rng.random_range(1..=longest)));
        Self { values: embeddings(lengths.iter().sum(), DIM, seed), lengths }
    }

    fn documents(&self) -> Documents<'_> {
        Documents::new(&self.values, DIM, &self.lengths).unwrap()
    }
}

/// The vectors that an index should hold under each id.
#[derive(Default)]
struct Model(BTreeMap<i64, Vec<f32>>);

impl Model {
    fn stored_in(index: &DocumentIndex) -> Self {
        let stored = index.get(&Vec::from_iter(0..index.len() as i64)).unwrap();
        Self((0..).zip(stored.as_documents().iter().map(<[f32]>::to_vec)).collect())
    }

    fn score(&self, query: &[f32], id: i64) -> f32 {
        let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
        let best = |vector| self.0[&id].chunks(DIM).map(|own| dot(vector, own)).fold(f32::MIN, f32::max);
        query.chunks(DIM).map(best).sum()
    }

    /// Checks the scores and their order, and returns the mean recall.
    fn check(&self, queries: Documents<'_>, found: &Neighbors, k: usize) -> f64 {
        let (k, mut hits) = (k.min(self.0.len()), 0);
        assert_eq!(found.k(), k);
        for ((query, ids), scores) in
            queries.iter().zip(found.ids().chunks(k.max(1))).zip(found.scores().chunks(k.max(1)))
        {
            let mut all = Vec::from_iter(self.0.keys().map(|&id| -self.score(query, id)));
            let kth = -*all.select_nth_unstable_by(k - 1, f32::total_cmp).1;
            assert!(scores.iter().rev().is_sorted() && HashSet::<&i64>::from_iter(ids).len() == k);
            for (&id, &score) in ids.iter().zip(scores) {
                assert_abs_diff_eq!(score, self.score(query, id), epsilon = 1e-3);
                hits += usize::from(score >= kth - 1e-3);
            }
        }
        if k == 0 { 1.0 } else { hits as f64 / (k * queries.len()) as f64 }
    }
}

#[test]
fn every_store_reaches_its_recall_with_the_scores_of_its_vectors_on_any_threads() {
    let (corpus, queries) = (Corpus::new(5_000, 16, 1), Corpus::new(30, 20, 2));
    for store in [Store::F32, Store::F16, Store::FourBit] {
        let index = DocumentIndex::build(&corpus.documents(), &BuildOptions::new().store(store)).unwrap();
        let model = Model::stored_in(&index);
        for (k, recall, least) in [(20, 0.95, 0.93), (300, 0.9, 0.88), (100, 1.0, 1.0)] {
            let options = SearchOptions::top(k).recall(recall);
            let search =
                |threads| index.search_batch(queries.documents(), &options.clone().threads(threads)).unwrap();
            let found = search(1);
            assert!(model.check(queries.documents(), &found, k) >= least, "{store}, k = {k}");
            let scored: usize = found.stats().iter().map(|stats| stats.refined()).sum();
            assert_eq!(scored < 30 * index.len(), recall < 1.0, "{store}, k = {k}: {scored} were scored");
            assert_eq!(search(3).into_parts(), found.into_parts());
        }
    }
}

#[test]
fn four_bits_take_at_most_72_bytes_for_a_vector_of_128() {
    let (values, lengths) = (embeddings(60_000, 128, 1), [60; 1_000]);
    let options = BuildOptions::new().store(Store::FourBit);
    let index = DocumentIndex::build(&Documents::new(&values, 128, &lengths).unwrap(), &options).unwrap();
    let empty = DocumentIndex::build(&Documents::new(&values[..128], 128, &[1]).unwrap(), &options).unwrap();
    assert!(index.to_bytes().unwrap().len() - empty.to_bytes().unwrap().len() <= 72 * 60_000);
}

#[derive(Clone, Debug)]
enum Change {
    Put(i64, usize),
    Remove(i64, usize),
    Compact,
    Reopen { mmap: bool },
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        3 => (-50..300_i64, 0..150_usize).prop_map(|(first, count)| Change::Put(first, count)),
        2 => (-50..300_i64, 0..400_usize).prop_map(|(first, count)| Change::Remove(first, count)),
        1 => Just(Change::Compact),
        2 => any::<bool>().prop_map(|mmap| Change::Reopen { mmap }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_changes_and_saves_keep_the_documents(changes in prop::collection::vec(change(), 1..14)) {
        let (folder, queries, mut model) = (tempfile::tempdir().unwrap(), Corpus::new(2, 40, 2), Model::default());
        let (path, none) = (folder.path().join("a.bbc"), Corpus::new(0, 1, 0));
        let mut index = DocumentIndex::build_file(&none.documents(), &path, &BuildOptions::new()).unwrap();
        for (seed, change) in (3..).zip(changes) {
            match change {
                Change::Put(first, count) => {
                    let (new, ids) = (Corpus::new(count, 12, seed), Vec::from_iter((first..).take(count)));
                    index.add(&new.documents().with_ids(&ids).unwrap(), &AddOptions::new().replace(true)).unwrap();
                    model.0.extend(ids.into_iter().zip(new.documents().iter().map(<[f32]>::to_vec)));
                }
                Change::Remove(first, count) => {
                    let ids = Vec::from_iter((first..).take(count));
                    let known = ids.iter().filter(|id| model.0.remove(id).is_some()).count();
                    prop_assert_eq!(index.remove(&ids, &WorkOptions::new()).unwrap(), known);
                }
                Change::Compact => index.compact(&WorkOptions::new()).unwrap(),
                Change::Reopen { mmap } => {
                    index.save(&path).unwrap();
                    index = DocumentIndex::open_with(&path, &OpenOptions::new().mmap(mmap).verify(true)).unwrap();
                }
            }
            for index in [&index, &DocumentIndex::from_bytes(&index.to_bytes().unwrap()).unwrap()] {
                let stored = index.get(&Vec::from_iter(model.0.keys().copied())).unwrap();
                prop_assert!(index.len() == model.0.len() && stored.as_documents().iter().eq(model.0.values()));
                let found = index.search_batch(queries.documents(), &SearchOptions::top(7).recall(1.0)).unwrap();
                prop_assert_eq!(model.check(queries.documents(), &found, 7), 1.0);
            }
        }
    }
}

#[test]
fn added_documents_are_found_and_appended() {
    let (corpus, queries, folder) =
        (Corpus::new(5_000, 16, 1), Corpus::new(30, 20, 2), tempfile::tempdir().unwrap());
    let path = folder.path().join("a.bbc");
    let mut index = DocumentIndex::build_file(&corpus.documents(), &path, &BuildOptions::new()).unwrap();
    let before = std::fs::read(&path).unwrap();
    let ids = index.add(&queries.documents(), &AddOptions::new()).unwrap();
    index.save(&path).unwrap();
    let after = std::fs::read(&path).unwrap();
    assert!(after[4096..].starts_with(&before[4096..]) && after.len() < before.len() / 20 * 21);

    let index = DocumentIndex::open(&path).unwrap();
    let found = index.search_batch(queries.documents(), &SearchOptions::top(50)).unwrap();
    assert!(Model::stored_in(&index).check(queries.documents(), &found, 50) >= 0.93);
    assert!(found.ids().iter().any(|id| ids.contains(id)));
}

#[test]
fn reranking_takes_each_known_candidate_once() {
    let corpus = Corpus::new(100, 9, 1);
    let index =
        DocumentIndex::build(&corpus.documents(), &BuildOptions::new().metric(Metric::Cosine)).unwrap();
    let (query, all) = (corpus.documents().iter().nth(9).unwrap(), SearchOptions::top(usize::MAX));
    let found = index.rerank(query, &[5, 9, 5], &all).unwrap();
    assert_eq!(found.ids(), [9, 5]);
    assert_abs_diff_eq!(found.scores()[0], corpus.lengths[9] as f32, epsilon = 1e-4);
    assert!(matches!(index.rerank(query, &[5, 100], &all), Err(Error::UnknownId { id: 100, .. })));
}

#[test]
fn a_call_that_fails_changes_nothing() {
    let corpus = Corpus::new(50, 9, 1);
    let mut index = DocumentIndex::build(&corpus.documents(), &BuildOptions::new()).unwrap();
    let (before, mut values, cancelled) = (index.to_bytes().unwrap(), vec![1.0; 3 * DIM], Progress::new());
    values[2 * DIM] = f32::NAN;
    for (lengths, cause) in [(&[2, 1], "document 1: "), (&[0, 3], "document 0: it has no vectors")] {
        let error =
            index.add(&Documents::new(&values, DIM, lengths).unwrap(), &AddOptions::new()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    cancelled.cancel();
    assert!(matches!(
        index.add(&corpus.documents(), &AddOptions::new().progress(&cancelled)),
        Err(Error::Cancelled)
    ));
    assert_eq!(index.to_bytes().unwrap(), before);
    assert!(Index::from_bytes(&before).unwrap_err().to_string().contains("DocumentIndex"));
}

#[test]
fn damage_is_an_error_or_a_wrong_result_but_no_panic() {
    let (corpus, folder, mut rng) =
        (Corpus::new(1_500, 6, 1), tempfile::tempdir().unwrap(), StdRng::seed_from_u64(3));
    let (path, query) = (folder.path().join("a.bbc"), embeddings(3, DIM, 2));
    let options = BuildOptions::new().store(Store::FourBit);
    let whole = DocumentIndex::build(&corpus.documents(), &options).unwrap().to_bytes().unwrap();
    let mut opened = 0;
    for page in 0..whole.len() / 4096 {
        let (mut bytes, filling) = (whole.clone(), [0x00, 0x7f, 0xff][page % 3]);
        bytes[4096 * page..][..256]
            .iter_mut()
            .for_each(|byte| *byte = if rng.random() { filling } else { rng.random() });
        std::fs::write(&path, &bytes).unwrap();
        assert!(DocumentIndex::from_bytes(&bytes).is_err(), "page {page}");
        let Ok(mut index) = DocumentIndex::open_with(&path, &OpenOptions::new().mmap(false)) else {
            continue;
        };
        opened += 1;
        drop((index.search(&query, &SearchOptions::top(5)), index.get(&[0, 700, 1_499])));
        drop((
            index.remove(&Vec::from_iter(0..700), &WorkOptions::new()),
            index.compact(&WorkOptions::new()),
        ));
    }
    assert!(opened > 10);
}
