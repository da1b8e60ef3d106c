//! Slot sets and columns against plain collections, and the file's replacement and lock.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::mpsc;

use bbc_storage::internal::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[test]
fn a_slot_set_behaves_like_a_set() {
    for seed in 0..50 {
        let mut rng = StdRng::seed_from_u64(seed);
        let counts: Vec<u32> = (0..5).map(|_| rng.random_range(0..70)).collect();
        let extent = |list: usize| counts[..list].iter().sum::<u32>()..counts[..=list].iter().sum();
        let extents: Vec<_> = (0..5).map(extent).collect();
        let mut set = SlotSet::packed(counts.clone());
        let mut model: BTreeSet<u32> = (0..counts.iter().sum()).collect();
        for (list, extent) in extents.iter().enumerate().cycle().take(15) {
            for slot in extent.clone().filter(|_| rng.random_bool(0.3)) {
                if model.remove(&slot) {
                    set.toggle(Slot(slot), list);
                } else {
                    model.insert(slot);
                    set.toggle(Slot(slot), list);
                }
            }
        }
        let recounted = SlotSet::new(set.masks().to_vec(), extents.iter().map(std::slice::from_ref));
        assert_eq!(
            (set.len(), recounted.len(), set.counts()),
            (model.len(), model.len(), recounted.counts())
        );
        for (extent, &count) in extents.iter().zip(set.counts()) {
            let mut slots = Vec::new();
            set.append(std::slice::from_ref(extent), &mut slots);
            assert!(Slot::numbers(&slots).iter().eq(model.range(extent.clone())));
            assert_eq!(slots.len(), count as usize);

            let (start, middle) = (rng.random_range(0..=count), rng.random_range(extent.start..=extent.end));
            let (end, mut runs, mut part) = (rng.random_range(start..=count), Vec::new(), Vec::new());
            set.cut_out(&[extent.start..middle, middle..extent.end], start..end, &mut runs);
            set.append(&runs, &mut part);
            assert_eq!(part, slots[start as usize..end as usize]);
        }
    }
}

#[test]
fn rows_keep_their_bytes_while_more_are_added() {
    let (widths, file) = (Widths([8, 0, 12, 8]), tempfile::tempfile().unwrap());
    let write = |rows: &mut RowsMut<'_>, slot: u32| {
        rows.row(Column::Ids, Slot(slot)).copy_from_slice(&(-i64::from(slot)).to_le_bytes());
    };
    for file in [None, Some(&file)] {
        let fill = |image: &mut [u8]| {
            let mut rows = RowsMut::new(image, widths.ranges(20, PAGE), widths, 0);
            (0..20).for_each(|slot| write(&mut rows, slot));
            Ok::<_, Error>(())
        };
        let (mut store, mut slots) =
            (RowStore::create(widths, 20, file, fill).unwrap(), Vec::from_iter(0..20));
        for count in [1, 40, 3, 700] {
            store.reserve(count, None).unwrap();
            for slot in store.take(count) {
                write(&mut store.added_mut(), slot);
                slots.push(slot);
            }
        }
        let mut ids = vec![1; slots.len()];
        store.ids().gather(Slot::from_numbers(&slots), &mut ids);
        assert!(ids.into_iter().eq(slots.iter().map(|&slot| -i64::from(slot))));
        assert!(matches!(store.reserve(u32::MAX as usize, None), Err(Error::TooManyRows(_))));
    }
}

#[test]
fn a_file_is_replaced_whole_or_not_at_all() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a");
    std::fs::write(&path, "old").unwrap();
    for (answer, content) in [(Err(io::Error::other("stop")), "old"), (Ok(()), "new")] {
        let replacement = Replacement::new(&path).unwrap();
        replacement.file().write_all(b"new").unwrap();
        assert_eq!(replacement.commit(|| answer).is_ok(), content == "new");
        assert_eq!(std::fs::read_to_string(&path).unwrap(), content);
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}

#[test]
fn a_second_writer_waits_for_the_first() {
    let (file, (events, seen)) = (tempfile::NamedTempFile::new().unwrap(), mpsc::channel());
    let first = Lock::acquire::<io::Error>(file.path(), || panic!("nobody holds it")).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut once = Some("waiting");
            let on_wait = || once.take().map_or(Ok(()), |event| events.send(event)).map_err(io::Error::other);
            let _second = Lock::acquire(file.path(), on_wait).unwrap();
            events.send("locked").unwrap();
        });
        assert_eq!(seen.recv().unwrap(), "waiting");
        assert!(seen.try_recv().is_err());
        drop(first);
        assert_eq!(seen.recv().unwrap(), "locked");
    });
}
