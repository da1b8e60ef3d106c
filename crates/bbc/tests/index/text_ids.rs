//! Text ids stay with their rows through changes, saves and failures.

use std::collections::BTreeMap;

use bbc::{AddOptions, BuildOptions, Index, OpenOptions, SearchOptions, Vectors, WorkOptions};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::common::{build, embeddings};

const DIM: usize = 8;
const ODD: [&str; 6] = ["", "7", "007", "a\0b", "é\t\n", "=1+1"];

fn add(index: &mut Index, values: &[f32], texts: &[&str], replace: bool) -> bbc::Result<Vec<i64>> {
    index.add(Vectors::new(values, DIM)?.with_text_ids(texts)?, &AddOptions::new().replace(replace))
}

fn contents(index: &Index) -> BTreeMap<String, Vec<f32>> {
    let all = index.search_ids(&[0.0; DIM], &SearchOptions::top(usize::MAX)).unwrap();
    let row = |&number: &i64| {
        let text = index.text_id(number).unwrap();
        assert_eq!(index.id_of(text).unwrap(), Some(number));
        (text.to_owned(), index.get(&[number]).unwrap())
    };
    all.ids().iter().map(row).collect()
}

#[test]
fn an_index_behaves_like_a_map_through_changes_and_saves() {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(3));
    let (path, work) = (folder.path().join("a.bbc"), WorkOptions::new());
    let names: Vec<String> =
        ODD.map(String::from).into_iter().chain((0..4_000).map(|n| format!("doc/{n}"))).collect();
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    let values = embeddings(3_000, DIM, 1);
    let rows = Vectors::new(&values, DIM).unwrap().with_text_ids(&names[..3_000]).unwrap();
    let mut index = Index::build_file(&rows, &path, &BuildOptions::new()).unwrap();
    let mut model: BTreeMap<_, _> =
        names.iter().zip(values.chunks(DIM)).map(|(name, row)| (name.to_string(), row.to_vec())).collect();
    for step in 0..40 {
        let len = rng.random_range(1..if step % 10 == 9 { 2_000 } else { 40 });
        let chosen = &names[rng.random_range(0..names.len() - len)..][..len];
        match rng.random_range(0..7) {
            0 => index.compact(&work).unwrap(),
            1 | 2 => {
                let numbers: Vec<_> = chosen.iter().filter_map(|name| index.id_of(name).unwrap()).collect();
                assert_eq!(
                    index.remove(&numbers, &work).unwrap(),
                    chosen.iter().filter_map(|name| model.remove(*name)).count()
                );
            }
            _ => {
                let values = embeddings(len, DIM, step + 2);
                add(&mut index, &values, chosen, true).unwrap();
                model.extend(
                    chosen.iter().zip(values.chunks(DIM)).map(|(name, row)| (name.to_string(), row.to_vec())),
                );
            }
        }
        index.save(&path).unwrap();
        if step % 3 == 0 {
            index = Index::open_with(&path, &OpenOptions::new().verify(true).mmap(step % 2 == 0)).unwrap();
        }
        assert_eq!((index.len(), &contents(&index)), (model.len(), &model), "step {step}");
    }
    assert_eq!(contents(&Index::from_bytes(&index.to_bytes().unwrap()).unwrap()), model);
}

#[test]
fn repeats_and_the_other_kind_are_refused_and_change_nothing() {
    let values = embeddings(6, DIM, 1);
    let rows = Vectors::new(&values, DIM).unwrap();
    let twice = rows.with_text_ids(&["a", "b", "c", "d", "b", "e"]).unwrap();
    assert!(Index::build(&twice, &BuildOptions::new()).unwrap_err().to_string().contains("\"b\""));

    let mut index = build(&[], DIM, &BuildOptions::new());
    add(&mut index, &values, &ODD, false).unwrap();
    let before = index.to_bytes().unwrap();
    let repeated = add(&mut index, &values[..2 * DIM], &["new", "007"], false);
    assert!(repeated.unwrap_err().to_string().contains("007"));
    assert!(index.add(rows, &AddOptions::new()).unwrap_err().to_string().contains("text"));
    assert_eq!((index.id_of("new").unwrap(), index.to_bytes().unwrap()), (None, before));

    let allowed = SearchOptions::top(9).allow(&index.select_text(["007", "unknown"]));
    assert_eq!(index.search_ids(&values[..DIM], &allowed).unwrap().ids(), [2]);
    let mut numbered = build(&values, DIM, &BuildOptions::new());
    assert!(add(&mut numbered, &values, &ODD, false).unwrap_err().to_string().contains("integer"));
    assert!(numbered.search(&values[..DIM], &allowed).is_err());
}
