//! `mine`, `--exclude` and text ids.

use crate::folder::{Folder, QUERIES, ROWS};

fn column(table: &str, separator: char, at: usize) -> Vec<&str> {
    table.lines().skip(1).map(|line| line.split(separator).nth(at).unwrap()).collect()
}

#[test]
fn mining_by_rank_starts_with_each_seeds_nearest_row() {
    let folder = Folder::new("");
    let printed = folder.run("mine a.bbc query.fbin -n 500 --recall 1");
    assert_eq!(printed.lines().next(), Some("id\tscore\tseed"));
    let ids: Vec<i64> = column(&printed, '\t', 0).iter().map(|id| id.parse().unwrap()).collect();
    assert_eq!(ids.len(), 500);
    assert!((0..QUERIES).all(|seed| ids[..QUERIES].contains(&folder.ranking(seed)[0])));
    for name in ["a.parquet", "a.arrow", "a.csv", "a.npz", "a.npy"] {
        folder.run(&format!("mine a.bbc query.fbin -n 500 --recall 1 -o {name}"));
        assert_eq!(bbc_io::read_ids(folder.path(name)).unwrap(), ids, "{name}");
    }
}

#[test]
fn an_earlier_result_is_excluded_query_by_query() {
    let folder = Folder::new("");
    for seen in ["seen.parquet", "seen.csv", "seen.npy", "seen.npz"] {
        folder.run(&format!("search a.bbc query.fbin -k 20 --recall 1 -o {seen}"));
        for (query, ids) in folder.search(&format!("-k 10 --recall 1 --exclude {seen}")).iter().enumerate() {
            assert_eq!(ids[..], folder.ranking(query)[20..30], "{seen}");
        }
    }
}

#[test]
fn text_ids_stay_text_and_no_spreadsheet_runs_them() {
    let folder = Folder::new("");
    folder.write("ids.txt", (0..ROWS).map(|row| format!("=00{row}\n")).collect::<String>());
    folder.run("build base.fbin -o a.bbc --ids ids.txt");
    let best: Vec<_> = (0..QUERIES).map(|query| format!("=00{}", folder.ranking(query)[0])).collect();
    let search = "search a.bbc query.fbin -k 1 --recall 1";
    assert_eq!(column(&folder.run(search), '\t', 2), best);
    for name in ["a.parquet", "a.arrow", "a.tsv", "a.csv"] {
        folder.run(&format!("{search} -o {name}"));
        assert_eq!(bbc_io::read_text_ids(folder.path(name)).unwrap(), best, "{name}");
    }
    folder.run(&format!("{search} -o raw.csv --raw-text"));
    let [guarded, raw] = ["a.csv", "raw.csv"].map(|name| String::from_utf8(folder.read(name)).unwrap());
    assert_eq!(column(&raw, ',', 2), best);
    assert_eq!(guarded, raw.replace('=', "'="));

    folder.run("remove a.bbc a.csv");
    assert!(column(&folder.run(search), '\t', 2).iter().all(|id| !best.contains(&id.to_string())));
}
