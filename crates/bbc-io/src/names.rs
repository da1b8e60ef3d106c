//! What the name of a column says about it. `docs/formats.md` lists the same words.

const EMBEDDING: [&str; 8] = ["embedding", "embeddings", "emb", "embs", "vector", "vectors", "vec", "vecs"];
const ID: [&str; 7] = ["id", "ids", "idx", "docid", "uid", "uuid", "neighbors"];
/// These mean an id only where ids are looked for.
const KEY: [&str; 5] = ["key", "url", "uri", "path", "filename"];
const LABEL: [&str; 7] = ["label", "labels", "class", "target", "cluster", "index", "row"];
/// Lists that lie beside embeddings.
const OTHER_LIST: [&str; 12] = [
    "tokens", "mask", "masks", "labels", "indices", "offsets", "span", "spans", "bbox", "bboxes", "box",
    "boxes",
];
const COORDINATE: [&str; 7] = ["dim", "dimension", "col", "column", "feature", "feat", "pc"];

/// The runs of letters in lower case, with `camelCase` as two.
pub(crate) fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut after_lower) = (String::new(), false);
    for letter in name.chars() {
        if after_lower && letter.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = letter.is_lowercase();
        spaced.extend(if letter.is_alphabetic() { letter } else { ' ' }.to_lowercase());
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

fn ends_with(name: &str, list: &[&str]) -> bool {
    words(name).last().is_some_and(|word| list.contains(&word.as_str()))
}

/// As in `embedding_v2` or `embedding.values`, but also `embedding_model`.
pub(crate) fn mentions_embedding(name: &str) -> bool {
    words(name).iter().any(|word| EMBEDDING.contains(&word.as_str()))
}

/// As in `text_embedding`.
pub(crate) fn is_embedding(name: &str) -> bool {
    ends_with(name, &EMBEDDING) && !["has", "is"].contains(&words(name)[0].as_str()) && stem(name).is_none()
}

pub(crate) fn is_other_list(name: &str) -> bool {
    ends_with(name, &OTHER_LIST) || ends_with(name, &ID)
}

/// A name under which pandas or R save the labels of rows.
pub(crate) fn is_index(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["", "index"].contains(&name.as_str())
        || ["unnamed:", "__index_level_", "..."].iter().any(|start| name.starts_with(start))
}

/// Whether a column of this name holds ids or row numbers, whatever its values.
pub fn is_never_coordinate(name: &str) -> bool {
    is_index(name) || ends_with(name, &ID)
}

pub(crate) fn is_label(name: &str) -> bool {
    ends_with(name, &LABEL)
}

pub(crate) fn is_id(name: &str) -> bool {
    (ends_with(name, &ID) || ends_with(name, &KEY))
        && name.chars().all(|letter| letter.is_alphabetic() || "_. ".contains(letter))
}

/// A numbered name without its numbers.
pub(crate) fn stem(name: &str) -> Option<String> {
    Some(name.replace(|letter: char| letter.is_ascii_digit(), "")).filter(|stem| stem.len() < name.len())
}

/// Whether columns with this stem are coordinates by their name: `17`, `x17`, `dim_17` or `emb_17`.
pub(crate) fn is_coordinate_stem(stem: &str) -> bool {
    words(stem).concat().len() <= 1 || ends_with(stem, &COORDINATE) || mentions_embedding(stem)
}
