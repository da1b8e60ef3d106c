//! What searches promise, against brute force.

use approx::assert_abs_diff_eq;
use bbc::{
    BuildOptions, Error, Index, Method, Metric, Progress, Quantizer, RangeOptions, SearchOptions, Store,
    Vectors, WorkOptions,
};

use crate::common::{MANY_QUERIES, Model, build, embeddings, min_recall};

const DIM: usize = 40;
const ROWS: usize = 8_000;

fn data() -> (Vec<f32>, Vec<f32>) {
    (embeddings(ROWS, DIM, 0), embeddings(30, DIM, 1))
}

fn check_recall_targets(metric: Metric) {
    let (base, queries) = (embeddings(ROWS, DIM, 0), embeddings(MANY_QUERIES, DIM, 1));
    let model = Model::new(&base, DIM, metric);
    for quantizer in [Quantizer::RaBitQ, Quantizer::Pq] {
        let index = build(&base, DIM, &BuildOptions::new().metric(metric).quantizer(quantizer));
        for (k, target) in [(300, 0.9), (1000, 0.95), (1000, 0.99)] {
            let options = SearchOptions::top(k).recall(target);
            let recall = model.check(&index, &queries, k, &options);
            let expected = min_recall(target, k)..target + 0.04;
            assert!(expected.contains(&recall), "{recall} for {target} at k = {k}, {quantizer}");
            // Exact search would meet any target.
            assert!(index.search(&queries[..DIM], &options).unwrap().stats()[0].reranked() < ROWS / 2);
        }
        assert_eq!(model.check(&index, &queries[..3 * DIM], 77, &SearchOptions::top(77).recall(1.0)), 1.0);
        let stats = index.search(&queries[..DIM], &SearchOptions::top(300)).unwrap().stats()[0];
        assert!(stats.scanned() < ROWS / 2 && stats.reranked() < 450, "{stats:?}");
    }
}

#[test]
fn the_recall_target_holds_and_prunes_under_l2() {
    check_recall_targets(Metric::L2);
}

#[test]
fn the_recall_target_holds_and_prunes_under_the_inner_product() {
    check_recall_targets(Metric::InnerProduct);
}

#[test]
fn the_recall_target_holds_and_prunes_under_cosine() {
    check_recall_targets(Metric::Cosine);
}

#[test]
fn every_method_finds_the_neighbours_in_all_lists_and_fills_k_from_one() {
    let (base, queries) = data();
    let model = Model::new(&base, DIM, Metric::L2);
    for (quantizer, own) in
        [(Quantizer::RaBitQ, &[Method::Greedy, Method::Minimal][..]), (Quantizer::Pq, &[Method::Early])]
    {
        let index = build(&base, DIM, &BuildOptions::new().quantizer(quantizer));
        for &method in own.iter().chain(&[Method::Auto, Method::Heap, Method::Flat]) {
            let options = SearchOptions::top(500).method(method);
            assert!(
                model.check(&index, &queries[..8 * DIM], 500, &options.clone().nprobe(index.nlist())) >= 0.98,
                "{method}"
            );
            assert!(model.check(&index, &queries[..2 * DIM], 500, &options.nprobe(1)) > 0.3, "{method}");
        }
    }
}

#[test]
fn approximate_scores_are_within_a_percent() {
    let (base, queries) = (embeddings(ROWS, 128, 0), embeddings(1, 128, 1));
    let (index, model) = (build(&base, 128, &BuildOptions::new()), Model::new(&base, 128, Metric::L2));
    let found = index.search(&queries, &SearchOptions::top(1000).exact(false)).unwrap();
    let errors = found
        .ids()
        .iter()
        .zip(found.scores())
        .map(|(&id, &score)| (model.cost(&queries, id) - f64::from(score)).abs());
    assert!(errors.sum::<f64>() / 1000.0 < 0.01 * f64::from(found.scores()[999]));
    assert!(found.scores().is_sorted() && found.stats()[0].reranked() < 500);
}

#[test]
fn a_result_depends_on_its_query_alone() {
    let (base, queries) = data();
    let [index, twin] = [1, 3].map(|threads| build(&base, DIM, &BuildOptions::new().threads(threads)));
    assert!(index.to_bytes().unwrap() == twin.to_bytes().unwrap());
    for recall in [0.95, 1.0] {
        let options = SearchOptions::top(400).recall(recall);
        let batch =
            index.search_batch(Vectors::new(&queries, DIM).unwrap(), &options.clone().threads(2)).unwrap();
        let alone: Vec<_> = queries
            .chunks(DIM)
            .flat_map(|query| index.search(query, &options).unwrap().into_parts().1)
            .collect();
        assert_eq!(batch.ids(), alone);
    }
}

#[test]
fn ties_go_to_the_lowest_ids_and_k_is_clamped() {
    let ids: Vec<i64> = (0..3000).map(|row| 1500 - row).collect();
    let index =
        Index::build(&Vectors::new(&[2.5; 9000], 3).unwrap().with_ids(&ids).unwrap(), &BuildOptions::new())
            .unwrap();
    for recall in [0.9, 1.0] {
        assert_eq!(
            index.search(&[0.0; 3], &SearchOptions::top(3).recall(recall)).unwrap().ids(),
            [-1499, -1498, -1497]
        );
    }
    assert_eq!(
        [0, usize::MAX].map(|k| index.search(&[0.0; 3], &SearchOptions::top(k)).unwrap().k()),
        [0, 3000]
    );
}

#[test]
fn stores_take_less_room_and_are_exact_for_what_they_keep() {
    let (base, queries) = (embeddings(ROWS, 100, 0), embeddings(MANY_QUERIES / 2, 100, 1));
    let ids: Vec<i64> = (0..ROWS as i64).collect();
    for (store, max_bytes, max_error) in
        [(Store::F32, 600, 0.0), (Store::F16, 328, 0.005), (Store::None, 173, 0.03)]
    {
        let index = build(&base, 100, &BuildOptions::new().store(store).nlist(16));
        assert!(index.file_size() <= max_bytes * ROWS as u64, "{store}: {}", index.file_size());
        let stored = index.get(&ids).unwrap();
        assert_abs_diff_eq!(stored[..], base[..], epsilon = max_error);
        let model = Model::new(&stored, 100, Metric::L2);
        let recall = model.check(&index, &queries, 500, &SearchOptions::top(500));
        assert!(recall >= min_recall(0.95, 500), "{store}: {recall}");
    }
}

#[test]
fn a_range_holds_only_rows_within_its_bound_and_most_of_them() {
    let (base, queries) = data();
    for metric in [Metric::L2, Metric::InnerProduct] {
        let (index, mut share) = (build(&base, DIM, &BuildOptions::new().metric(metric)), 0.0);
        for query in queries.chunks(DIM) {
            let truth = index.search(query, &SearchOptions::top(400).recall(1.0)).unwrap();
            let within = RangeOptions::within(truth.scores()[399]);
            let found = index.search_range(query, &within).unwrap();
            assert!(found.ids().iter().all(|id| truth.ids().contains(id)));
            share += found.k() as f64 / 400.0 / 30.0;
            assert_eq!(index.search_range(query, &within.clone().recall(1.0)).unwrap().ids(), truth.ids());
            assert_eq!(
                index.search_range(query, &within.recall(1.0).limit(7)).unwrap().ids(),
                &truth.ids()[..7]
            );
        }
        assert!(share > 0.94, "{share}");
        let sizes = [f32::NEG_INFINITY, f32::INFINITY]
            .map(|bound| index.search_range(&queries[..DIM], &RangeOptions::within(bound)).unwrap().k());
        assert_eq!(sizes, if metric == Metric::L2 { [0, ROWS] } else { [ROWS, 0] });
        assert_eq!(index.search_range(&queries[..DIM], &RangeOptions::within(1.0).limit(0)).unwrap().k(), 0);
    }
}

#[test]
fn bad_input_is_named() {
    let (mut base, query) = (embeddings(50, 4, 0), [0.0; 4]);
    let mut index = build(&base, 4, &BuildOptions::new());
    let top = || SearchOptions::top(5);
    for (options, cause) in [
        (top().recall(f64::NAN), "recall"),
        (top().nprobe(0), "nprobe"),
        (top().threads(0), "threads"),
        (top().method(Method::Greedy), "needs nprobe"),
        (top().method(Method::Early).nprobe(1), "pq"),
        (top().candidates(9), "candidates"),
    ] {
        assert!(index.search(&query, &options).unwrap_err().to_string().contains(cause), "{cause}");
    }
    assert!(matches!(
        index.search(&[0.0; 8], &top()),
        Err(Error::DimensionMismatch { found: 8, expected: 4, .. })
    ));
    let cancelled = Progress::new();
    cancelled.cancel();
    assert!(matches!(index.search(&query, &top().progress(&cancelled)), Err(Error::Cancelled)));
    assert!(matches!(index.compact(&WorkOptions::new().progress(&cancelled)), Err(Error::Cancelled)));

    base[4 * 17] = 1e6;
    let as_halves = Index::build(&Vectors::new(&base, 4).unwrap(), &BuildOptions::new().store(Store::F16));
    assert!(matches!(as_halves, Err(Error::BadValue { row: 17, .. })));
}
