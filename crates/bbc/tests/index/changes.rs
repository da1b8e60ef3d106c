//! Random adds, removes, saves, opens and filtered searches, against a plain list.

use bbc::{
    AddOptions, BuildOptions, Error, Index, Metric, OpenOptions, Quantizer, SearchOptions, Store, Vectors,
    WorkOptions,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::common::{Model, build, embeddings};

const DIM: usize = 36;

fn random_ids(rng: &mut StdRng, share: f64) -> Vec<i64> {
    (0..12_000).filter(|_| rng.random_bool(share)).collect()
}

fn run_model(seed: u64, metric: Metric, quantizer: Quantizer) {
    let (mut rng, folder) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
    let mut index = build(&[], DIM, &BuildOptions::new().metric(metric).quantizer(quantizer));
    let (mut model, mut recalls) = (Model::new(&[], DIM, metric), Vec::new());
    let even = index.select(&(0..6_000).map(|id| 2 * id).collect::<Vec<_>>());
    for step in 0..40 {
        match rng.random_range(0..10) {
            0..5 => {
                let share = [0.0002, 0.01, 0.08][rng.random_range(0..3)];
                let ids = random_ids(&mut rng, share);
                // Every third batch lands in a small new region, which makes lists split.
                let drift = |value: f32| if step % 3 == 2 { value / 4.0 + step as f32 / 20.0 } else { value };
                let rows: Vec<_> = embeddings(ids.len(), DIM, rng.random()).into_iter().map(drift).collect();
                let vectors = Vectors::new(&rows, DIM).unwrap().with_ids(&ids).unwrap();
                assert_eq!(index.add(vectors, &AddOptions::new().replace(true)).unwrap(), ids);
                model.rows.extend(ids.into_iter().zip(rows.chunks(DIM).map(<[f32]>::to_vec)));
            }
            5..7 => {
                let share = [0.001, 0.05, 0.3][rng.random_range(0..3)];
                let ids = random_ids(&mut rng, share);
                let present = ids.iter().filter_map(|id| model.rows.remove(id)).count();
                assert_eq!(index.remove(&ids, &WorkOptions::new()).unwrap(), present);
            }
            7..9 => {
                let (path, query, options) =
                    (folder.path().join("a.bbc"), embeddings(1, DIM, step), SearchOptions::top(100));
                let before = index.search(&query, &options).unwrap().into_parts();
                index.save(&path).unwrap();
                assert!(2 * path.metadata().unwrap().len() <= 3 * index.file_size());
                index.save(folder.path().join("packed.bbc")).unwrap();
                assert_eq!(folder.path().join("packed.bbc").metadata().unwrap().len(), index.file_size());
                index = Index::open_with(&path, &OpenOptions::new().verify(true).mmap(rng.random())).unwrap();
                assert_eq!(index.search(&query, &options).unwrap().into_parts(), before);
            }
            _ => index.compact(&WorkOptions::new()).unwrap(),
        }
        assert_eq!(index.len(), model.rows.len());

        let queries: Vec<_> = model
            .rows
            .values()
            .step_by(model.rows.len() / 3 + 1)
            .flatten()
            .map(|value| value * 1.01)
            .collect();
        let (denied, mut eligible) = (random_ids(&mut rng, 0.2), model.clone());
        eligible.rows.retain(|id, _| id % 2 == 0 && denied.binary_search(id).is_err());
        let all = SearchOptions::top(60);
        let filtered = all.clone().allow(&even).deny(&index.select(&denied));
        for (model, options) in
            [(&model, all), (&eligible, filtered)].into_iter().filter(|_| !queries.is_empty())
        {
            assert_eq!(model.check(&index, &queries[..DIM], 60, &options.clone().recall(1.0)), 1.0);
            recalls.push(model.check(&index, &queries, 60, &options));
        }
    }
    let recall = recalls.iter().sum::<f64>() / recalls.len() as f64;
    assert!(recall >= 0.93 && index.len() > 1024, "recall {recall} with {} rows", index.len());
}

#[test]
fn an_index_behaves_like_a_list_under_l2() {
    run_model(0, Metric::L2, Quantizer::RaBitQ);
}

#[test]
fn an_index_behaves_like_a_list_under_cosine_with_pq() {
    run_model(1, Metric::Cosine, Quantizer::Pq);
}

#[test]
fn rows_in_a_new_region_get_lists_of_their_own() {
    for store in [Store::F32, Store::None] {
        let mut index = build(&embeddings(8_000, DIM, 0), DIM, &BuildOptions::new().store(store));
        let (lists, far) = (
            index.nlist(),
            embeddings(1_510, DIM, 1).into_iter().map(|value| value + 9.0).collect::<Vec<_>>(),
        );
        let (queries, rows) = far.split_at(10 * DIM);
        for part in rows.chunks(100 * DIM) {
            index.add(Vectors::new(part, DIM).unwrap(), &AddOptions::new()).unwrap();
        }
        assert!(index.nlist() > lists + 5);
        let model = Model::new(&index.get(&(0..9_500).collect::<Vec<_>>()).unwrap(), DIM, Metric::L2);
        assert!(model.check(&index, queries, 300, &SearchOptions::top(300)) > 0.92);
    }
}

#[test]
fn whole_numbers_take_a_byte_until_a_row_needs_more() {
    let bytes: Vec<_> = embeddings(3_000, DIM, 0)
        .into_iter()
        .map(|value| (value * 20.0 + 128.0).round().clamp(0.0, 255.0))
        .collect();
    let mut index = build(&bytes, DIM, &BuildOptions::new());
    let narrow = index.file_size();
    assert_eq!(index.add(Vectors::new(&[0.1; DIM], DIM).unwrap(), &AddOptions::new()).unwrap(), [3_000]);
    assert!(index.file_size() > 2 * narrow);
    assert_eq!(index.get(&[0, 3_000]).unwrap(), [&bytes[..DIM], &[0.1; DIM]].concat());
}

#[test]
fn a_failed_add_changes_nothing() {
    let rows = embeddings(2, DIM, 1);
    let mut index = build(&embeddings(100, DIM, 0), DIM, &BuildOptions::new());
    let vectors = Vectors::new(&rows, DIM).unwrap();
    index.add(vectors.with_ids(&[-5, i64::MAX]).unwrap(), &AddOptions::new()).unwrap();
    let before = index.to_bytes().unwrap();
    for ids in [[500, 7], [500, 500]] {
        let refused = index.add(vectors.with_ids(&ids).unwrap(), &AddOptions::new());
        assert!(matches!(refused, Err(Error::DuplicateId { id, .. }) if id == ids[1]));
    }
    assert!(index.add(vectors, &AddOptions::new()).unwrap_err().to_string().contains("count on"));
    assert!(index.to_bytes().unwrap() == before);
}
