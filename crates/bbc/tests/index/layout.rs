//! The layers of this crate, as `docs/architecture.md` gives them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let read = |path: PathBuf| match path.is_dir() {
        true => sources(&path),
        false => vec![(path.clone(), std::fs::read_to_string(path).unwrap())],
    };
    folder.read_dir().unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

/// The first name of each path that follows `prefix` outside comments.
fn imports<'a>(text: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    code.flat_map(move |line| line.split(prefix).skip(1)).flat_map(|rest| {
        let names = rest.strip_prefix('{').map_or(vec![rest], |group| group.split(", ").collect());
        names.into_iter().map(|name| name.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap())
    })
}

#[test]
fn modules_import_only_from_later_ones_and_the_index_has_one_impl() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (lib, files) = (std::fs::read_to_string(root.join("lib.rs")).unwrap(), sources(&root));
    let layers: Vec<_> = imports(&lib, "mod ").collect();
    let mut siblings = BTreeMap::new();
    for (path, text) in files.iter().filter(|(path, _)| !path.ends_with("lib.rs")) {
        let name = path.strip_prefix(&root).unwrap().with_extension("");
        let layer = layers.iter().position(|layer| name.starts_with(layer)).unwrap();
        for import in imports(&text.replace("pub(in crate::", ""), "crate::") {
            assert!(layers[layer + 1..].contains(&import), "{} must not import {import:?}", name.display());
        }
        let used = imports(text, "use super::").filter(|import| !import.is_empty());
        let mut used: Vec<_> = used.map(|import| name.with_file_name(import)).collect();
        used.extend(
            imports(text, "use super::super::").map(|import| name.with_file_name("").with_file_name(import)),
        );
        siblings.insert(name.clone(), used);
    }
    // Files that import none of those left can go, until only circles remain.
    while let Some(leaf) =
        siblings.iter().find(|(_, used)| !used.iter().any(|name| siblings.contains_key(name)))
    {
        siblings.remove(&leaf.0.clone());
    }
    assert!(siblings.is_empty(), "these import each other: {siblings:?}");
    assert_eq!(files.iter().map(|(_, text)| text.matches("impl Index {").count()).sum::<usize>(), 1);
}
