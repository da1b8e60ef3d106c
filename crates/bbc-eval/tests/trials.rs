//! Whole trials, against figures counted here.

use std::cell::Cell;

use approx::assert_abs_diff_eq;
use bbc::{BuildOptions, Index, Method, SearchOptions, Stats, Vectors};
use bbc_eval::internal::evaluate::{Trial, evaluate};
use bbc_eval::internal::generate::Generator;

const DIM: usize = 24;
const QUERIES: usize = 33;
const K: usize = 200;

fn index_and_queries() -> (Index, Vec<f32>) {
    let mut generator = Generator::new(DIM, 0);
    let rows = generator.take(2_000).unwrap();
    let index = Index::build(&Vectors::new(&rows, DIM).unwrap(), &BuildOptions::new().nlist(30)).unwrap();
    (index, generator.take(QUERIES).unwrap())
}

#[test]
fn each_trial_reports_the_recall_and_work_of_its_own_setting() {
    let (index, queries) = index_and_queries();
    let (exact, rough) = (SearchOptions::top(K).recall(1.0), SearchOptions::top(K).nprobe(2));
    let (mut hits, mut scanned) = (0, 0);
    for query in queries.chunks(DIM) {
        let [truth, found] = [&exact, &rough].map(|options| index.search(query, options).unwrap());
        hits += found.ids().iter().filter(|id| truth.ids().contains(id)).count();
        scanned += found.stats()[0].scanned();
    }
    assert!(hits < QUERIES * K * 9 / 10, "the setting must miss rows, to test anything");

    let (mut trials, searches) = ([Trial::new(exact, true), Trial::new(rough, false)], Cell::new(0));
    let advance = |more| searches.set(searches.get() + more);
    // The truth is longer than the trials need.
    evaluate(&index, &Vec::from_iter(queries.chunks(DIM)), 2 * K, None, &mut trials, &advance).unwrap();
    let [exact, rough] = trials;
    assert_eq!(searches.get(), 2 * QUERIES);
    assert_eq!((exact.recall(), exact.relative_error()), (1.0, Some(0.0)));
    assert_abs_diff_eq!(rough.recall(), hits as f64 / (QUERIES * K) as f64, epsilon = 1e-12);
    assert_abs_diff_eq!(rough.mean_of(Stats::scanned), scanned as f64 / QUERIES as f64);
    assert!(rough.recall_p5() < rough.recall() && rough.relative_error() > Some(0.0));
}

#[test]
fn a_setting_that_the_index_refuses_fails_before_any_is_measured() {
    let (index, queries) = index_and_queries();
    let settings = [SearchOptions::top(K), SearchOptions::top(K).method(Method::Greedy)];
    let mut trials = settings.map(|options| Trial::new(options, false));
    let refused = evaluate(&index, &Vec::from_iter(queries.chunks(DIM)), K, None, &mut trials, &|_| ());
    assert!(refused.unwrap_err().to_string().contains("needs nprobe"));
    assert!(trials[0].stats().is_empty());
}
