//! `add`, `remove`, `compact` and `calibrate`, alone and at once.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Child;

use bbc::Index;

use crate::folder::{DIM, Folder, QUERIES, ROWS};

fn open(folder: &Folder) -> Index {
    Index::open(folder.path("a.bbc")).unwrap()
}

#[test]
fn rows_come_and_go() {
    let folder = Folder::new("");
    folder.run("add a.bbc query.fbin");
    assert!(folder.search("-k 1 --recall 1").concat().into_iter().eq((ROWS as i64..).take(QUERIES)));

    folder.write_ids("first.txt", 0..QUERIES as i64);
    folder.run("add a.bbc query.fbin --ids first.txt --replace");
    assert_eq!(open(&folder).get(&[0]).unwrap(), folder.queries[..DIM]);
    assert_eq!(open(&folder).len(), ROWS + QUERIES);

    let full_size = folder.read("a.bbc").len();
    folder.write_ids("most.txt", 1_000..10_000);
    folder.run("remove a.bbc most.txt");
    folder.run("compact a.bbc");
    assert!(folder.read("a.bbc").len() < full_size / 2);
    let mut left = folder.search("-k 5000").remove(0);
    left.sort_unstable();
    assert!(left.into_iter().eq(0..1_000));
}

#[test]
fn a_small_change_is_appended_and_shows_as_dead_space() {
    let (folder, dead) =
        (Folder::new(""), |folder: &Folder| folder.json("info a.bbc")["dead_bytes"].as_u64().unwrap());
    let old = folder.read("a.bbc");
    assert_eq!(dead(&folder), 0);
    folder.run("add a.bbc query.fbin");
    let new = folder.read("a.bbc");
    assert!(new[4096..].starts_with(&old[4096..]) && new.len() < old.len() * 11 / 10 && dead(&folder) > 0);
    folder.run("compact a.bbc");
    assert_eq!(dead(&folder), 0);
}

#[test]
fn calibration_is_saved() {
    let folder = Folder::new("");
    let before = folder.read("a.bbc");
    folder.run("calibrate a.bbc query.fbin");
    assert!(folder.read("a.bbc") != before);
    assert!(folder.json("eval a.bbc query.fbin -k 1000")[0]["recall"].as_f64().unwrap() >= 0.945);
}

#[test]
fn commands_at_once_lose_no_update_and_leave_no_file() {
    let folder = Folder::new("");
    folder.write_ids("gone.txt", 0..100);
    let others = ["remove a.bbc gone.txt", "compact a.bbc", "calibrate a.bbc query.fbin"];
    let lines = ["add a.bbc query.fbin"; 6].into_iter().chain(others);
    let children: Vec<Child> = lines.map(|line| folder.command(line).spawn().unwrap()).collect();
    for child in children {
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    assert_eq!(open(&folder).len(), ROWS + 6 * QUERIES - 100);
    assert!(folder.snapshot().keys().eq(["a.bbc", "base.fbin", "gone.txt", "query.fbin"]));
}

#[test]
fn a_command_waits_for_the_lock_and_then_reads_the_newest_file() {
    for (line, rows) in [("add a.bbc query.fbin", 2 * QUERIES), ("build base.fbin -o a.bbc", ROWS)] {
        let folder = Folder::new("");
        let held = File::open(folder.path("a.bbc")).unwrap();
        held.lock().unwrap();
        let mut child = folder.command(line).spawn().unwrap();
        let mut message = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut message).unwrap();
        assert!(message.starts_with("Waiting") && message.contains("a.bbc"), "{line}: {message}");

        folder.run("build query.fbin -o new.bbc");
        std::fs::rename(folder.path("new.bbc"), folder.path("a.bbc")).unwrap();
        held.unlock().unwrap();
        assert!(child.wait().unwrap().success());
        assert_eq!(open(&folder).len(), rows, "{line}");
    }
}
