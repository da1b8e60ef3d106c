//! In no crate do top-level modules import each other in a circle.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// The code of a file, or of all files in a folder.
fn code(path: &Path) -> String {
    match path.read_dir() {
        Ok(entries) => entries.map(|entry| code(&entry.unwrap().path())).collect(),
        Err(_) => {
            let text = fs::read_to_string(path).unwrap_or_default();
            text.lines()
                .filter(|line| !line.trim_start().starts_with("//"))
                .map(|line| format!("{line}\n"))
                .collect()
        }
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// The modules that are in a circle, or import one that is.
fn tangled(source: &Path) -> Vec<String> {
    let root = code(&source.join("lib.rs"));
    let modules = Vec::from_iter(
        root.lines()
            .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')),
    );
    let mut owners = BTreeMap::from_iter(modules.iter().map(|&module| (module, module)));
    for (module, names) in
        root.split("\npub use ").skip(1).filter_map(|rest| rest.split_once(';')?.0.split_once("::"))
    {
        owners.extend(words(names).map(|name| (name, module)));
    }
    let imports = |module: &str| {
        let text = code(&source.join(module)) + &code(&source.join(module).with_extension("rs"));
        let paths = text.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
            Some(group) => group.split(['}', ';']).next().unwrap().split(',').collect(),
            None => vec![rest],
        });
        Vec::from_iter(
            paths
                .filter_map(|path| owners.get(words(path).next()?).copied())
                .filter(|&other| other != module),
        )
    };
    let mut left = BTreeMap::from_iter(modules.iter().map(|&module| (module, imports(module))));
    while let Some((&leaf, _)) =
        left.iter().find(|(_, imports)| !imports.iter().any(|other| left.contains_key(other)))
    {
        left.remove(leaf);
    }
    left.into_keys().map(str::to_owned).collect()
}

#[test]
fn every_crate_has_one_direction() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for folder in root
        .join("crates")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([root.join("benches")])
    {
        assert_eq!(tangled(&folder.join("src")), [""; 0], "in {}", folder.display());
    }
}

#[test]
fn a_circle_is_found_also_through_the_root() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("lib", "mod a;\nmod b;\nmod c;\npub use a::A;"),
        ("a", "use crate::b::B;"),
        ("b", "use crate::{A, c};"),
    ] {
        fs::write(folder.path().join(name).with_extension("rs"), text).unwrap();
    }
    assert_eq!(tangled(folder.path()), ["a", "b"]);
}
