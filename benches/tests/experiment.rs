//! The `experiment` program on a small data folder.

use std::fs;
use std::path::Path;
use std::process::Command;

use bbc_eval::internal::generate::Generator;
use serde_json::Value;

fn write_vectors(path: &Path, generator: &mut Generator, rows: usize) {
    let values = generator.take(rows).unwrap();
    let header = [rows as u32, (values.len() / rows) as u32];
    fs::write(path, [bytemuck::cast_slice::<_, u8>(&header), bytemuck::cast_slice(&values)].concat())
        .unwrap();
}

fn data_folder(rows: usize) -> tempfile::TempDir {
    let (folder, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(32, 5));
    write_vectors(&folder.path().join("base.fbin"), &mut generator, rows);
    write_vectors(&folder.path().join("query.fbin"), &mut generator, 4);
    folder
}

/// Whether the run succeeded, and its messages.
fn run(folder: &Path, args: &[&str]) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_experiment"));
    command.args(args).args(["--quick", "--data"]).arg(folder).arg("--out").arg(folder.join("out"));
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn methods_are_compared_at_the_target_recall_and_only_damaged_files_are_made_again() {
    let folder = data_folder(3000);
    let (succeeded, messages) = run(folder.path(), &["exp1"]);
    assert!(succeeded, "{messages}");
    let report: Value =
        serde_json::from_slice(&fs::read(folder.path().join("out/exp1.json")).unwrap()).unwrap();
    let scored: Vec<&Value> =
        report["rows"].as_array().unwrap().iter().filter(|row| row["scored"] == true).collect();
    assert_eq!(scored.len(), 2 * 5, "five methods at k = 100 and 500");
    assert!(scored.iter().all(|row| row["recall"].as_f64().unwrap() >= 0.94), "{scored:?}");

    for entry in fs::read_dir(folder.path().join("cache")).unwrap().map(Result::unwrap) {
        if entry.file_name().to_string_lossy().starts_with("pq-") {
            fs::write(entry.path(), "damaged").unwrap();
        }
    }
    let (succeeded, messages) = run(folder.path(), &["exp4"]);
    assert!(succeeded, "{messages}");
    let made: Vec<&str> = messages.lines().filter(|line| line.starts_with("making")).collect();
    assert_eq!(made, ["making pq-3000-rows"]);
}

#[test]
fn every_experiment_runs_on_generated_data() {
    let (out, mut command) = (tempfile::tempdir().unwrap(), Command::new(env!("CARGO_BIN_EXE_experiment")));
    let output = command.args(["all", "--quick", "--out"]).arg(out.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    for name in ["exp1.svg", "exp6.json", "hnsw.json", "claims.md"] {
        assert!(out.path().join(name).exists(), "{name}");
    }
}

#[test]
fn bad_input_gets_one_line() {
    let check = |folder: &Path, args: &[&str], cause: &str| {
        let (succeeded, messages) = run(folder, args);
        assert!(!succeeded && messages.lines().count() == 1 && messages.contains(cause), "{messages}");
    };
    check(data_folder(100).path(), &["all"], "100 rows are too few");
    let folder = data_folder(600);
    let queries = folder.path().join("query.fbin");
    check(folder.path(), &["hnsw", "--hnsw-rows", "7"], "--hnsw-rows must be at least 500");
    check(&folder.path().join("missing"), &["all"], "cannot read");
    write_vectors(&queries, &mut Generator::new(9, 0), 4);
    check(folder.path(), &["all"], "the queries have 9 dimensions, the rows 32");
    fs::remove_file(queries).unwrap();
    check(folder.path(), &["all"], "has no query.npy");
}
