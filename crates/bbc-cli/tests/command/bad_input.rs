//! Bad input gets one line that names the file and the cause, and changes no file.

use crate::folder::{DIM, Folder, QUERIES};

fn check(folder: &Folder, line: &str, words: &[&str]) {
    let before = folder.snapshot();
    let output = folder.command(line).output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{line}: {message}");
    assert_eq!(message.lines().count(), 1, "{line}: {message}");
    assert!(words.iter().all(|word| message.contains(word)), "{line}: {message} lacks one of {words:?}");
    assert!(output.stdout.is_empty(), "{line} printed results");
    assert!(folder.snapshot() == before, "{line} changed the folder");
}

#[test]
fn bad_vectors() {
    let folder = Folder::new("");
    folder.write_vectors("narrow.fbin", DIM - 1, &folder.base[..5 * (DIM - 1)]);
    // The bad row lies past the first chunk that is read.
    let mut values = folder.base.repeat(8);
    values[45_678 * DIM + 3] = f32::NAN;
    folder.write_vectors("nan.fbin", DIM, &values);
    folder.write("cut.fbin", &folder.read("query.fbin")[..1_000]);
    let cases: [(&str, &[&str]); 4] = [
        ("narrow.fbin", &["narrow.fbin", "23", "24"]),
        ("nan.fbin", &["nan.fbin", "row 45678 ", "NaN"]),
        ("cut.fbin", &["cut.fbin"]),
        ("missing.fbin", &["missing.fbin"]),
    ];
    for (name, words) in cases {
        check(&folder, &format!("build base.fbin {name} -o a.bbc"), words);
        check(&folder, &format!("add a.bbc base.fbin {name}"), words);
        check(&folder, &format!("search a.bbc {name} -k 10"), words);
        check(&folder, &format!("search a.bbc {name} -k 10 -o hits.npy"), words);
        check(&folder, &format!("eval a.bbc {name} -k 10 --plot plot.svg"), words);
        check(&folder, &format!("calibrate a.bbc {name}"), words);
    }
    check(&folder, "add a.bbc narrow.fbin", cases[0].1);

    folder.write_vectors("empty.fbin", DIM, &[]);
    folder.run("build empty.fbin -o empty.bbc");
    check(&folder, "eval a.bbc empty.fbin -k 10", &["empty.fbin", "no queries"]);
    check(&folder, "eval empty.bbc query.fbin -k 10", &["empty.bbc", "no rows"]);
}

#[test]
fn bad_indexes() {
    let folder = Folder::new("");
    let mut bytes = folder.read("a.bbc");
    folder.write("cut.bbc", &bytes[..bytes.len() / 2]);
    folder.write_ids("ids.txt", [1]);
    for name in ["cut.bbc", "base.fbin", "missing.bbc"] {
        let searches = ["search {} query.fbin -k 10", "eval {} query.fbin -k 10"];
        let changes = ["add {} query.fbin", "remove {} ids.txt", "compact {}", "calibrate {} query.fbin"];
        for line in searches.iter().chain(&changes) {
            check(&folder, &line.replace("{}", name), &[name]);
        }
    }
    for name in ["cut.bbc", "missing.bbc"] {
        check(&folder, &format!("info {name}"), &[name]);
    }

    let middle = bytes.len() / 2;
    bytes[middle..][..10_000].fill(0x55);
    folder.write("damaged.bbc", bytes);
    check(&folder, "info damaged.bbc --verify", &["damaged.bbc", "damaged:"]);
}

#[test]
fn bad_ids() {
    let folder = Folder::new("");
    folder.write_ids("few.txt", 0..3);
    folder.write_ids("same.txt", [4242; QUERIES]);
    folder.write_ids("taken.txt", (77..).take(QUERIES));
    folder.write("words.txt", "1\ntwo\n");
    check(&folder, "build query.fbin -o b.bbc --ids few.txt", &["few.txt", "3 ids", "30 vectors"]);
    check(&folder, "build query.fbin -o b.bbc --ids same.txt", &["same.txt", "4242"]);
    check(&folder, "add a.bbc query.fbin --ids taken.txt", &["taken.txt", "77"]);
    check(&folder, "remove a.bbc words.txt", &["words.txt", "two"]);
    check(&folder, "search a.bbc query.fbin -k 10 --deny words.txt", &["words.txt", "two"]);
}

#[test]
fn bad_outputs() {
    let folder = Folder::new("");
    folder.write("ids.csv", "id\n1\n");
    check(&folder, "build base.fbin -o ./base.fbin", &["base.fbin", "overwrite"]);
    check(&folder, "build base.fbin -o missing/a.bbc", &["missing/a.bbc"]);
    check(&folder, "build base.fbin -o .", &["folder"]);
    check(&folder, "search a.bbc query.fbin -k 10 -o a.bbc", &["a.bbc", "overwrite"]);
    check(&folder, "search a.bbc query.fbin -k 10 --deny ids.csv -o ids.csv", &["ids.csv", "overwrite"]);
    check(&folder, "search a.bbc query.fbin -k 10 -o hits.xlsx", &["hits.xlsx", ".parquet"]);
    check(&folder, "eval a.bbc query.fbin -k 10 --plot plot.png", &["plot.png", ".svg"]);
}

#[test]
fn bad_settings() {
    let folder = Folder::new("");
    for command in ["search", "eval"] {
        let line = |options: &str| format!("{command} a.bbc query.fbin -k 10 {options}");
        check(&folder, &line("--recall 95"), &["recall", "95"]);
        check(&folder, &line("--method greedy"), &["greedy", "nprobe"]);
        check(&folder, &line("--method early --nprobe 3"), &["early"]);
        check(&folder, &line("--candidates 100"), &["candidates"]);
        for usage in ["--recall 0.9 --nprobe 3", "--approximate --ids-only", "--threads 0", "--method best"] {
            assert_eq!(folder.command(&line(usage)).output().unwrap().status.code(), Some(2), "{usage}");
        }
    }
}
