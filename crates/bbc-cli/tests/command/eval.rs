//! `eval`, held against figures computed here.

use approx::assert_abs_diff_eq;
use serde_json::{Value, json};

use crate::folder::{DIM, Folder, QUERIES, ROWS};

fn column(rows: &Value, name: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

#[test]
fn recall_and_error_are_those_of_the_search() {
    const K: usize = 300;
    let folder = Folder::new("--nlist 40");
    for detail in ["", "--approximate", "--ids-only"] {
        let options = format!("-k {K} --nprobe 3 {detail}");
        let (mut recalls, mut error) = (Vec::new(), 0.0);
        for (query, mut ids) in folder.search(&options).into_iter().enumerate() {
            let (truth, distances) = (&folder.ranking(query)[..K], folder.distances(query));
            recalls.push(ids.iter().filter(|id| truth.contains(id)).count() as f64 / K as f64);
            let distance = |id: &i64| distances[*id as usize].sqrt();
            ids.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
            error += ids.iter().zip(truth).map(|(id, best)| distance(id) / distance(best) - 1.0).sum::<f64>();
        }
        recalls.sort_by(f64::total_cmp);
        let recall = recalls.iter().sum::<f64>() / QUERIES as f64;
        assert!(recall < 0.9, "the setting must miss rows, to test anything");

        // The second k makes the truth longer than the first row needs.
        let rows = folder.json(&format!("eval a.bbc query.fbin {options} -k 1000"));
        let expected =
            [("recall", recall), ("recall_p5", recalls[1]), ("relative_error", error / (K * QUERIES) as f64)];
        for (name, value) in expected {
            println!("{name} {detail}");
            assert_abs_diff_eq!(rows[0][name].as_f64().unwrap(), value, epsilon = 1e-5);
        }
    }
}

#[test]
fn equal_rows_are_all_hits() {
    let folder = Folder::new("");
    folder.write_vectors("copies.fbin", DIM, &folder.base[..3 * DIM].repeat(500));
    for metric in ["l2", "ip", "cosine"] {
        folder.run(&format!("build copies.fbin -o copies.bbc --metric {metric}"));
        let rows =
            folder.json("eval copies.bbc query.fbin -k 100 --nprobe 1000 --method auto heap --ids-only");
        assert_eq!(column(&rows, "recall"), json!([1.0, 1.0]), "{metric}");
        assert_eq!(rows[0]["relative_error"].is_null(), metric == "ip");
    }
}

#[test]
fn settings_are_crossed_and_k_is_clamped() {
    let folder = Folder::new("--quantizer pq");
    let rows =
        folder.json("eval a.bbc query.fbin -k 50 --nprobe 2 4 --method early flat --candidates 10 60 90");
    assert_eq!(column(&rows, "method"), json!(["early", "early", "early", "early", "flat", "flat"]));
    assert_eq!(column(&rows, "candidates"), json!([60, 60, 90, 90, null, null]));
    assert_eq!(column(&rows, "nprobe"), json!([2, 4, 2, 4, 2, 4]));

    let rows = folder.json("eval a.bbc query.fbin -k 7000 8000 --mmap");
    assert_eq!(column(&rows, "k"), json!([ROWS]));
    assert_eq!(column(&rows, "recall_target"), json!([0.95]));
    assert_eq!(column(&rows, "recall"), json!([1.0]));
}

#[test]
fn only_the_first_queries_are_read() {
    let folder = Folder::new("");
    folder.write_vectors("first.fbin", DIM, &folder.queries[..2 * DIM]);
    folder.write_vectors("more.fbin", DIM, &[&folder.queries[..2 * DIM], &[f32::NAN; DIM]].concat());
    let scanned = |queries: &str| column(&folder.json(&format!("eval a.bbc {queries} -k 100")), "scanned");
    assert_eq!(scanned("more.fbin --queries 2"), scanned("first.fbin"));
}

#[test]
fn the_plot_has_a_panel_for_each_k_and_one_for_the_target() {
    let folder = Folder::new("");
    let table = folder.run("eval a.bbc query.fbin -k 10 1000 --plot plot.svg");
    assert_eq!(table.lines().count(), 1 + 2 * 4, "{table}");
    let svg = String::from_utf8(folder.read("plot.svg")).unwrap();
    assert_eq!(svg.matches("milliseconds a query").count(), 2);
    assert!(svg.contains("k = 1,000") && svg.contains("delivered") && svg.contains("estimated recall"));
}

#[test]
fn search_and_eval_show_the_estimated_recall() {
    let folder = Folder::new("");
    let rows = folder.json("eval a.bbc query.fbin -k 10 1000");
    let [truth, estimate] = ["recall", "recall_estimated"].map(|name| rows[1][name].as_f64().unwrap());
    assert!(rows[0]["recall_estimated"].is_null() && (estimate - truth).abs() < 0.03, "{rows}");
    let said = folder.command("search a.bbc query.fbin -k 1000 -o found.npy").output().unwrap().stderr;
    let said = String::from_utf8(said).unwrap();
    assert!(said.starts_with(&format!("Estimated recall: mean {estimate:.3}, lowest 0.9")), "{said}");
}
