//! Saving to the file that an index came from: what is written, and what every kind of interruption leaves.

use std::fs;
use std::io::{self, Cursor, Seek, SeekFrom, Write};
use std::path::PathBuf;

use bbc::{
    AddOptions, BuildOptions, Error, Index, OnConflict, OpenOptions, Progress, SearchOptions, Vectors,
    WorkOptions,
};
use bbc_storage::internal::{Disk, FileState, Lock};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::common::embeddings;

const DIM: usize = 48;

fn built(rows: usize) -> (TempDir, PathBuf, Index) {
    let (folder, values) = (tempfile::tempdir().unwrap(), embeddings(rows, DIM, 0));
    let path = folder.path().join("a.bbc");
    let index = Index::build_file(&Vectors::new(&values, DIM).unwrap(), &path, &BuildOptions::new()).unwrap();
    (folder, path, index)
}

fn add(index: &mut Index, rows: usize, seed: u64) {
    index.add(Vectors::new(&embeddings(rows, DIM, seed), DIM).unwrap(), &AddOptions::new()).unwrap();
}

/// Equal for indexes with the same rows, lists and settings.
fn packed(index: &Index) -> Vec<u8> {
    index.to_bytes().unwrap()
}

fn found(index: &Index) -> Vec<i64> {
    let queries = embeddings(4, DIM, 99);
    index
        .search_batch(Vectors::new(&queries, DIM).unwrap(), &SearchOptions::top(1_500).recall(0.8))
        .unwrap()
        .ids()
        .to_vec()
}

#[test]
fn any_series_of_changes_and_saves_reopens_the_same_and_bounds_its_dead_space() {
    let ((_folder, path, mut index), mut rng) = (built(20_000), StdRng::seed_from_u64(0));
    let (reader, mut appended, mut written) = (Index::open(&path).unwrap(), 0, 0);
    let first_view = found(&reader);
    for step in 1..=60 {
        let rows = [0, 1, 30, 200, 900][rng.random_range(0..5)];
        // Equal rows make one list grow until it is split.
        let values =
            if step % 9 == 0 { embeddings(1, DIM, step).repeat(rows) } else { embeddings(rows, DIM, step) };
        index.add(Vectors::new(&values, DIM).unwrap(), &AddOptions::new()).unwrap();
        let gone: Vec<_> = (0..rng.random_range(0..2) * 300).map(|_| rng.random_range(0..30_000)).collect();
        index.remove(&gone, &WorkOptions::new()).unwrap();

        let old = fs::read(&path).unwrap();
        index.save(&path).unwrap();
        let new = fs::read(&path).unwrap();
        let is_appended = new[4096..].starts_with(&old[4096..]);
        (appended, written) = (
            appended + usize::from(is_appended),
            written + new.len() - if is_appended { old.len() } else { 0 },
        );
        assert!(new.len() as u64 <= index.file_size() * 3 / 2, "step {step}");

        let reopened = Index::open_with(&path, &OpenOptions::new().verify(true).mmap(rng.random())).unwrap();
        assert!(packed(&reopened) == packed(&index) && found(&reopened) == found(&index), "step {step}");
        if rng.random() {
            index = reopened;
        }
    }
    assert!(
        (50..60).contains(&appended) && (written as u64) < 8 * index.file_size(),
        "{appended} updates, {written} bytes"
    );
    assert_eq!(found(&reader), first_view);
}

#[derive(Clone)]
enum Call {
    Write(usize, Vec<u8>),
    SetLen(usize),
    Sync,
}

impl Call {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Write(at, bytes) => {
                let mut file = Cursor::new(file);
                file.set_position(*at as u64);
                file.write_all(bytes).unwrap();
            }
            Self::SetLen(len) => file.resize(*len, 0),
            Self::Sync => {}
        }
    }

    /// A write that reached the disk only in part, or as garbage.
    fn torn(&self) -> Vec<Self> {
        let Self::Write(at, bytes) = self else { return Vec::new() };
        let parts = [1, bytes.len() / 2, bytes.len() - 1].map(|len| Self::Write(*at, bytes[..len].to_vec()));
        // A torn version is the old one or the new one, as they differ in one byte.
        parts.into_iter().chain((*at > 8).then(|| Self::Write(*at, vec![0xa5; bytes.len()]))).collect()
    }
}

/// Notes every call, and fails the one whose number is `failing`.
#[derive(Default)]
struct Recorder {
    calls: Vec<Call>,
    position: u64,
    failing: Option<usize>,
}

impl Recorder {
    fn note(&mut self, call: Call) -> io::Result<()> {
        if self.failing.take_if(|failing| *failing == self.calls.len()).is_some() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.calls.push(call);
        Ok(())
    }
}

impl Write for Recorder {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.note(Call::Write(self.position as usize, bytes.to_vec()))?;
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Recorder {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(position) = to else { panic!("updates seek from the start") };
        self.position = position;
        Ok(position)
    }
}

impl Disk for Recorder {
    fn set_len(&mut self, len: u64) -> io::Result<()> {
        self.note(Call::SetLen(len as usize))
    }

    fn sync(&mut self) -> io::Result<()> {
        self.note(Call::Sync)
    }
}

fn after<'a>(file: &[u8], calls: impl IntoIterator<Item = &'a Call>) -> Vec<u8> {
    let mut file = file.to_vec();
    calls.into_iter().for_each(|call| call.apply(&mut file));
    file
}

/// Cuts an update of `file` at every step, and returns some of the files that this leaves.
fn interrupt_everywhere(file: &[u8], seed: u64) -> Vec<Vec<u8>> {
    let copy = tempfile::NamedTempFile::new().unwrap();
    fs::write(&copy, file).unwrap();
    let mut index = Index::open(&copy).unwrap();
    let old = packed(&index);
    add(&mut index, 5, seed);
    index.remove(&[seed as i64], &WorkOptions::new()).unwrap();
    let (new, mut disk) = (packed(&index), Recorder::default());
    assert!(bbc::internal::append(&index, &mut disk).unwrap());
    let is_new = |file: &[u8]| {
        let state = packed(&Index::from_bytes(file).unwrap());
        assert!(state == old || state == new);
        state == new
    };

    let (calls, mut left) = (disk.calls, Vec::new());
    for (at, call) in calls.iter().enumerate() {
        let synced = calls[..at].iter().rposition(|call| matches!(call, Call::Sync)).unwrap_or(0);
        let was_durable = is_new(&after(file, &calls[..synced]));
        for last in call.torn().iter().chain([call]) {
            // A kill keeps all earlier calls, and a loss of power may keep none since the last sync.
            for kept in [at, synced] {
                assert!(is_new(&after(file, calls[..kept].iter().chain([last]))) || !was_durable);
            }
        }
        if at + 4 >= calls.len() {
            left.push(after(file, calls[..at].iter().chain(call.torn().last())));
        }

        let mut full = Recorder { failing: Some(at), ..Recorder::default() };
        let result = bbc::internal::append(&index, &mut full);
        let left_by_error = after(file, &full.calls);
        assert!(is_new(&left_by_error) || result.is_err());
        assert!(at + 3 >= calls.len() || left_by_error.len() <= file.len(), "the bytes of call {at} stay");
        assert!(at + 3 >= calls.len() || left_by_error[8] == file[8], "call {at} leaves another format");
    }
    assert!(is_new(&after(file, &calls[..calls.len() - 1])));
    left
}

#[test]
fn an_update_that_is_cut_at_any_step_leaves_the_old_or_the_new_index() {
    let (_folder, path, _) = built(1_500);
    let mut format_1 = fs::read(path).unwrap();
    format_1[8] = 1;
    // The next update must be as safe, whatever the last one has left.
    for file in interrupt_everywhere(&format_1, 1) {
        interrupt_everywhere(&file, 2);
    }
}

#[test]
fn damage_to_an_update_is_named_or_harmless() {
    let (_folder, path, mut index) = built(1_500);
    add(&mut index, 5, 1);
    index.save(&path).unwrap();
    let whole = fs::read(&path).unwrap();
    let flipped = |places: &[usize]| {
        let mut bytes = whole.clone();
        places.iter().for_each(|&at| bytes[at] ^= 1);
        Index::from_bytes(&bytes)
    };
    assert!([3072, 3584].iter().all(|&record| flipped(&[record]).unwrap().len() == 1_505));
    for (result, cause) in [
        (flipped(&[3072, 3584]), "records of its last update"),
        (flipped(&[whole.len() - 1]), "header fails its checksum"),
        (Index::from_bytes(&whole[..whole.len() - 1]), "cut short"),
    ] {
        assert!(result.unwrap_err().to_string().contains(cause), "{cause}");
    }
}

#[test]
fn a_file_that_another_writer_has_changed_is_a_conflict_or_written_whole() {
    for replaces in [false, true] {
        let (_folder, path, mut ours) = built(3_000);
        let mut theirs = Index::open(&path).unwrap();
        add(&mut theirs, if replaces { 3_000 } else { 7 }, 1);
        theirs.save(&path).unwrap();
        add(&mut ours, 3, 2);
        let (careful, before) = (WorkOptions::new().on_conflict(OnConflict::Fail), fs::read(&path).unwrap());
        assert!(matches!(ours.save_with(&path, &careful), Err(Error::Conflict { .. })));
        assert!(fs::read(&path).unwrap() == before);
        ours.save(&path).unwrap();
        assert!(fs::read(&path).unwrap() == packed(&ours));

        // That file is now its own.
        let old = packed(&ours);
        add(&mut ours, 3, 3);
        ours.save_with(&path, &careful).unwrap();
        assert!(fs::read(&path).unwrap()[4096..].starts_with(&old[4096..]));
        assert_eq!(Index::open(&path).unwrap().len(), 3_006);
    }
}

#[test]
fn a_hard_link_and_another_path_get_no_update() {
    let (folder, path, mut index) = built(3_000);
    let ([link, other], old) =
        (["link", "other"].map(|name| folder.path().join(name)), fs::read(&path).unwrap());
    fs::hard_link(&path, &link).unwrap();
    add(&mut index, 3, 1);
    for path in [&other, &path] {
        index.save(path).unwrap();
        assert!(fs::read(path).unwrap() == packed(&index) && fs::read(&link).unwrap() == old);
    }
}

#[test]
fn a_save_waits_for_the_lock_and_can_be_cancelled() {
    let (_folder, path, mut index) = built(3_000);
    add(&mut index, 3, 1);
    let (unrelated, old) = (Index::from_bytes(&packed(&index)).unwrap(), fs::read(&path).unwrap());
    for (index, is_cancelled) in [(&index, true), (&unrelated, true), (&index, false)] {
        let (lock, progress) = (Lock::acquire(&path, || io::Result::Ok(())).unwrap(), Progress::new());
        std::thread::scope(|scope| {
            let save = scope.spawn(|| index.save_with(&path, &WorkOptions::new().progress(&progress)));
            while !progress.stage().starts_with("waiting") && !save.is_finished() {
                std::thread::yield_now();
            }
            assert!(fs::read(&path).unwrap() == old);
            if is_cancelled {
                progress.cancel()
            } else {
                drop(lock)
            }
            assert_eq!(matches!(save.join().unwrap(), Err(Error::Cancelled)), is_cancelled);
        });
    }
    assert_eq!(Index::open(&path).unwrap().len(), 3_003);
}

#[test]
fn an_editor_holds_the_lock_through_every_save_until_it_is_dropped() {
    let (_folder, path, _) = built(3_000);
    let is_locked = || Lock::acquire(&path, || Err(io::Error::other("locked"))).is_err();
    let mut index = Index::open_with(&path, &OpenOptions::new().edit(true)).unwrap();
    // The second save replaces the file.
    for rows in [3, 3_000, 3] {
        add(&mut index, rows, 1);
        index.save_with(&path, &WorkOptions::new().on_conflict(OnConflict::Fail)).unwrap();
        assert!(is_locked());
    }
    drop(index);
    assert!(!is_locked());
}

#[test]
fn every_id_is_found_after_appends_also_in_a_file_without_lookups() {
    let old = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-2/packed.bbc");
    for is_old in [false, true] {
        let (_folder, path, _) = built(3_000);
        if is_old {
            fs::write(&path, fs::read(&old).unwrap()).unwrap();
        }
        let has_lookups = || {
            FileState::of_file(&fs::File::open(&path).unwrap()).unwrap().header.section("id_lookup").is_ok()
        };
        for step in 1..5 {
            let mut index = Index::open(&path).unwrap();
            let (ids, values) = ([-7, 1_000_000 + step], vec![step as f32; 2 * index.dim()]);
            index
                .add(
                    Vectors::new(&values, index.dim()).unwrap().with_ids(&ids).unwrap(),
                    &AddOptions::new().replace(true),
                )
                .unwrap();
            index.remove(&[1_000_000 + step - 1], &WorkOptions::new()).unwrap();
            index.save(&path).unwrap();

            let index = Index::open(&path).unwrap();
            assert_eq!((index.get(&ids).unwrap(), has_lookups()), (values, !is_old));
            let all = index.search_ids(&vec![0.0; index.dim()], &SearchOptions::top(usize::MAX)).unwrap();
            assert!(index.get(all.ids()).is_ok() && index.get(&[1_000_000 + step - 1]).is_err());
        }
        let mut index = Index::open(&path).unwrap();
        index.compact(&WorkOptions::new()).and_then(|()| index.save(&path)).unwrap();
        assert!(has_lookups());
    }
}
