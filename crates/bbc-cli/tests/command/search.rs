//! `build`, `info`, `search` and `demo`.

use approx::assert_abs_diff_eq;

use crate::folder::{DIM, Folder, QUERIES, ROWS};

#[test]
fn exact_search_prints_the_true_neighbours_with_their_scores() {
    let folder = Folder::new("");
    let found = folder.search("-k 5 --recall 1");
    for (query, ids) in found.iter().enumerate() {
        assert_eq!(ids[..], folder.ranking(query)[..5]);
    }
    let printed = folder.run("search a.bbc query.fbin -k 1 --recall 1");
    let lines: Vec<&str> = printed.lines().collect();
    assert_eq!(lines[0], "query\trank\tid\tscore");
    let score: f64 = lines[1].rsplit('\t').next().unwrap().parse().unwrap();
    assert_abs_diff_eq!(score / folder.distances(0)[found[0][0] as usize], 1.0, epsilon = 1e-4);
}

#[test]
fn every_output_format_holds_the_printed_ids() {
    let folder = Folder::new("");
    for detail in ["", "--approximate", "--ids-only"] {
        let printed = folder.search(&format!("-k 200 {detail}")).concat();
        assert_eq!(printed.len(), 200 * QUERIES);
        for name in ["hits.npy", "hits.ivecs", "hits.npz", "hits.parquet", "hits.csv", "hits.tsv"] {
            assert_eq!(folder.run(&format!("search a.bbc query.fbin -k 200 {detail} -o {name}")), "");
            assert_eq!(bbc_io::read_ids(folder.path(name)).unwrap(), printed, "{name} {detail}");
        }
    }
}

#[test]
fn k_may_be_zero_or_far_above_the_rows() {
    let folder = Folder::new("");
    assert_eq!(folder.run("search a.bbc query.fbin -k 0"), "query\trank\tid\tscore\n");
    assert!(folder.search("-k 1000000000000 --ids-only").iter().all(|ids| ids.len() == ROWS));
}

#[test]
fn queries_keep_their_order_across_batches() {
    let folder = Folder::new("");
    // 1,500 results of 6,000 rows take two batches.
    folder.write_vectors("many.fbin", DIM, &folder.base[..1_500 * DIM]);
    folder.run("search a.bbc many.fbin -k 6000 -o hits.ivecs");
    let ids = bbc_io::read_ids(folder.path("hits.ivecs")).unwrap();
    assert!(ids.chunks(ROWS).map(|row| row[0]).eq(0..1_500));
}

#[test]
fn allow_and_deny_leave_the_rest() {
    let folder = Folder::new("");
    folder.write_ids("allow.txt", [10, 11, 12, 13, 999_999]);
    folder.write_ids("deny.txt", [11]);
    for mut ids in folder.search("-k 10 --allow allow.txt --deny deny.txt") {
        ids.sort_unstable();
        assert_eq!(ids, [10, 12, 13]);
    }
}

#[test]
fn parts_and_threads_do_not_change_the_index_but_the_seed_does() {
    let folder = Folder::new("");
    let (first, second) = folder.base.split_at(1_234 * DIM);
    folder.write_vectors("part-2.fbin", DIM, first);
    folder.write_vectors("part-10.fbin", DIM, second);
    folder.run("build part-10.fbin part-2.fbin -o parts.bbc --threads 1");
    folder.run("build base.fbin -o seeded.bbc --seed 9");
    assert!(folder.read("parts.bbc") == folder.read("a.bbc"));
    assert!(folder.read("seeded.bbc") != folder.read("a.bbc"));

    folder.write_ids("ids.txt", (0..ROWS as i64).map(|row| -7 * row));
    folder.run("build part-2.fbin part-10.fbin -o a.bbc --ids ids.txt");
    for (query, ids) in folder.search("-k 1 --recall 1").iter().enumerate() {
        assert_eq!(ids[..], [-7 * folder.ranking(query)[0]]);
    }
}

#[test]
fn info_reports_the_build_options() {
    let folder = Folder::new("--metric cosine --quantizer pq --store f16 --nlist 12");
    let expected = serde_json::json!({
        "rows": ROWS, "dim": DIM, "metric": "cosine", "quantizer": "pq", "store": "f16", "nlist": 12,
        "bytes": folder.read("a.bbc").len(), "dead_bytes": 0, "ids": "integer", "verified": true,
        "simd": bbc::simd_backend().unwrap(),
    });
    assert_eq!(folder.json("info a.bbc --verify"), expected);

    let vectors = folder.json("info base.fbin");
    assert_eq!((&vectors["rows"], &vectors["dim"]), (&ROWS.into(), &DIM.into()));
    assert_eq!(vectors["first_values"][1][0].as_f64().map(|value| value as f32), Some(folder.base[DIM]));

    let forced = folder.command("info a.bbc").env("BBC_SIMD", "scalar").output().unwrap();
    let text = String::from_utf8(forced.stdout).unwrap();
    assert!(text.contains("6,000") && text.contains("scalar"), "{text}");
}

#[test]
fn the_demo_compares_at_each_k_that_the_rows_allow() {
    let printed = Folder::new("").run("demo --rows 12000");
    let table = printed.lines().skip(2).take_while(|line| !line.is_empty());
    let table: Vec<Vec<&str>> = table.map(|line| line.split_whitespace().collect()).collect();
    assert!(table.iter().map(|row| row[0]).eq(["100", "10,000", "12,000"]), "{printed}");
    for row in table {
        let [ours, heap] = [row[2], row[4]].map(|recall| recall.parse::<f64>().unwrap());
        assert!(ours >= 0.93 && row[8].parse::<f64>().is_ok(), "{printed}");
        // Recalls are printed in thousandths, so this is less than 0.02.
        assert_abs_diff_eq!(heap, ours, epsilon = 0.0195);
    }
}
