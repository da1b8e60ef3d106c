//! A query's result is the same alone, in any batch, on any threads and with any working memory.

use bbc::internal::{release_scratch, scratch_bytes, with_memory};
use bbc::{AddOptions, BuildOptions, Index, Metric, RangeOptions, SearchOptions, Store, Vectors};

use crate::common::{build, embeddings};

const DIM: usize = 40;

/// Holds batches against single calls on one thread.
fn check(index: &Index, queries: &[f32], options: &SearchOptions) {
    let (mut scores, mut ids, mut only_ids, mut work) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for query in queries.chunks(DIM) {
        let found = index.search(query, &options.clone().threads(1)).unwrap();
        scores.extend_from_slice(found.scores());
        ids.extend_from_slice(found.ids());
        work.extend(found.stats().iter().map(|stats| [stats.scanned(), stats.refined(), stats.reranked()]));
        only_ids.extend(index.search_ids(query, &options.clone().threads(1)).unwrap().into_ids());
    }
    let queries = Vectors::new(queries, DIM).unwrap();
    for (threads, memory) in [(1, 1 << 30), (3, 1 << 30), (7, 1 << 30), (1, 2 << 20), (2, 1)] {
        let options = with_memory(options.clone().threads(threads), memory);
        let found = index.search_batch(queries, &options).unwrap();
        assert!(found.ids() == ids && found.scores() == scores, "{options:?}");
        assert!(
            found
                .stats()
                .iter()
                .map(|stats| [stats.scanned(), stats.refined(), stats.reranked()])
                .eq(work.clone())
        );
        assert!(index.search_ids_batch(queries, &options).unwrap().ids() == only_ids, "{options:?}");
    }
}

#[test]
fn batches_give_the_bits_of_single_calls() {
    let (base, queries) = (embeddings(24_000, DIM, 0), embeddings(37, DIM, 1));
    for (metric, store) in
        [(Metric::L2, Store::F32), (Metric::InnerProduct, Store::F16), (Metric::L2, Store::None)]
    {
        let mut index = build(&base[..22_000 * DIM], DIM, &BuildOptions::new().metric(metric).store(store));
        index.add(Vectors::new(&base[22_000 * DIM..], DIM).unwrap(), &AddOptions::new()).unwrap();
        let denied = index.select(&Vec::from_iter((0..24_000).step_by(3)));
        let top = SearchOptions::top;
        for options in
            [top(10), top(2_000), top(2_000).exact(false), top(300).deny(&denied), top(700).recall(1.0)]
        {
            check(&index, &queries, &options);
        }
    }
}

#[test]
fn one_large_query_is_the_same_on_many_threads() {
    let index = build(&embeddings(45_000, DIM, 0), DIM, &BuildOptions::new().nlist(60));
    check(&index, &embeddings(1, DIM, 1), &SearchOptions::top(30_000).nprobe(50));
}

#[test]
fn equal_rows_that_are_all_candidates_stay_within_the_memory() {
    let index = build(&[1.5; 20_000 * DIM], DIM, &BuildOptions::new());
    let queries = embeddings(60, DIM, 1);
    for options in
        [SearchOptions::top(5).nprobe(1), SearchOptions::top(1_000), SearchOptions::top(5).recall(1.0)]
    {
        release_scratch(&index);
        let options = with_memory(options.threads(1), 4 << 20);
        let found = index.search_batch(Vectors::new(&queries, DIM).unwrap(), &options).unwrap();
        assert_eq!(found.ids(), Vec::from_iter(0..found.k() as i64).repeat(60));
        // All at once, they would take over 9 MB.
        assert!((1 << 20..8 << 20).contains(&scratch_bytes(&index)), "{}", scratch_bytes(&index));
    }
}

#[test]
fn scratch_follows_the_work_and_not_the_index_or_the_threads() {
    let (index, queries) =
        (build(&embeddings(60_000, DIM, 0), DIM, &BuildOptions::new()), embeddings(640, DIM, 1));
    let queries = Vectors::new(&queries, DIM).unwrap();
    let scratch_after = |work: &dyn Fn()| {
        release_scratch(&index);
        work();
        scratch_bytes(&index)
    };
    let bound = index.search(&queries.values()[..DIM], &SearchOptions::top(20)).unwrap().scores()[19];
    let near = scratch_after(&|| {
        drop(index.search_range(&queries.values()[..DIM], &RangeOptions::within(bound)).unwrap())
    });
    assert!((1..2 * index.len()).contains(&near), "{near}");
    let [one, many] = [1, 64].map(|threads| {
        scratch_after(&|| {
            drop(index.search_batch(queries, &SearchOptions::top(3_000).threads(threads)).unwrap())
        })
    });
    // Each thread orders results of its own, and all share the candidates.
    assert!(one > 640 * 3_000 * 8 && (one / 2..one + 64 * 3_000 * 200).contains(&many), "{one} and {many}");
}

#[test]
fn an_exact_batch_survives_a_sample_that_misleads() {
    // In one list, every 64th row is sampled, and here those are by far the nearest.
    let mut base = embeddings(12_800, DIM, 0);
    base.chunks_mut(DIM).skip(63).step_by(64).flatten().for_each(|value| *value *= 0.01);
    let queries: Vec<_> = embeddings(9, DIM, 1).iter().map(|value| value * 0.01).collect();
    check(&build(&base, DIM, &BuildOptions::new().nlist(1)), &queries, &SearchOptions::top(500).recall(1.0));
}

#[test]
fn a_very_high_target_is_no_full_scan() {
    let (index, queries) =
        (build(&embeddings(20_000, DIM, 0), DIM, &BuildOptions::new()), embeddings(300, DIM, 1));
    let search = |recall| {
        index.search_batch(Vectors::new(&queries, DIM).unwrap(), &SearchOptions::top(1).recall(recall))
    };
    let (found, truth) = (search(0.9999).unwrap(), search(1.0).unwrap());
    assert_eq!(found.ids(), truth.ids());
    assert!(found.stats().iter().all(|stats| stats.reranked() < 200));
}
