//! Chooses the vectors and their ids among a table's columns, by the rules in `docs/formats.md`.

use std::collections::{BTreeMap, HashSet};

use crate::error::quoted;
use crate::field::Kind;
use crate::table::{Cell, Form, Holds, Table, counts_rows};
use crate::{Error, ReadOptions, Result, Role, names};

/// Fewer rows say nothing by their values, and fewer numbered columns nothing by their names.
const MIN_EVIDENCE: usize = 4;

const OPTION: &str = "--column (column= in Python)";

#[derive(Clone, Debug, Default)]
pub(crate) struct Choice {
    /// One column that holds the whole vector, or one for each coordinate.
    pub(crate) vector: Vec<usize>,
    pub(crate) is_wide: bool,
    pub(crate) id: Option<usize>,
    /// What the user should hear of it.
    pub(crate) note: Option<String>,
}

pub(crate) fn choose(table: &Table, options: &ReadOptions) -> Result<Choice> {
    let id = options.id_column.as_deref().map(|name| id_column(table, name)).transpose()?;
    let list = |index| Choice { vector: vec![index], id, ..Choice::default() };
    if table.is_bare() {
        return Ok(list(0));
    }
    if let Some(name) = &options.column {
        return match (table.by_name(name), spanned(table, name, id)?) {
            (Ok(index), _) if table.columns[index].holds.is_number() => {
                let range = quoted(format!("{name}:{name}"));
                Err(Error::usage(format!(
                    "column {} does not hold vectors; {range} takes single numbers",
                    quoted(name)
                )))
            }
            (Ok(index), _) => Ok(list(index)),
            (_, Some(vector)) if vector.is_empty() => Err(no_vectors(table)),
            (_, Some(vector)) => Ok(Choice { vector, is_wide: true, id, note: None }),
            (Err(error), None) => Err(error),
        };
    }
    let Some(index) = list_column(table, id, options.role)? else { return wide_columns(table, id) };
    let mut left = table.positions(|column| column.holds.is_list() || table.form == Form::Arrays);
    left.retain(|&other| other != index && Some(other) != id);
    let note = (!left.is_empty()).then(|| {
        format!(
            "took {} as the vectors, not {}; {OPTION} takes another",
            table.names([index]),
            table.names(left)
        )
    });
    Ok(Choice { note, ..list(index) })
}

fn id_column(table: &Table, name: &str) -> Result<usize> {
    if table.is_bare() {
        return Err(Error::usage("holds one array and so no id column; give the ids in a file of their own"));
    }
    let index = table.by_name(name)?;
    match table.columns[index].holds {
        Holds::Integer | Holds::Float | Holds::Text | Holds::Damaged => Ok(index),
        _ => Err(Error::usage(format!(
            "column {} does not hold one integer or text for each row",
            quoted(name)
        ))),
    }
}

/// The columns that `prefix*` or `first:last` stands for. Either end may be left out.
fn spanned(table: &Table, pattern: &str, id: Option<usize>) -> Result<Option<Vec<usize>>> {
    let mut taken = match (pattern.strip_suffix('*'), pattern.split_once(':')) {
        _ if table.form == Form::Arrays || table.by_name(pattern).is_ok() => return Ok(None),
        (Some(prefix), _) => {
            table.positions(|column| column.holds.is_number() && column.name.starts_with(prefix))
        }
        (None, Some((first, last))) => {
            let end = |name: &str, default| if name.is_empty() { Ok(default) } else { table.by_name(name) };
            (end(first, 0)?..=end(last, table.columns.len() - 1)?).collect()
        }
        (None, None) => return Ok(None),
    };
    taken.retain(|&index| Some(index) != id);
    Ok(Some(taken))
}

fn no_vectors(table: &Table) -> Error {
    if table.columns.iter().any(|column| column.name.ends_with("indptr"))
        || ["format", "shape", "data"].iter().all(|part| table.by_name(part).is_ok())
    {
        return Error::format(format!("is {}", crate::conversions::SPARSE));
    }
    let all = table.names(0..table.columns.len());
    Error::format(format!(
        "holds no vectors of numbers among {all}; if some are meant, name them with {OPTION}"
    ))
}

/// The column that holds whole vectors, if there is one.
fn list_column(table: &Table, id: Option<usize>, role: Role) -> Result<Option<usize>> {
    if table.form == Form::Arrays
        && table.columns.iter().any(|column| ["train", "test"].contains(&&*column.name))
    {
        return table.by_name(if role == Role::Queries { "test" } else { "train" }).map(Some);
    }
    let mut candidates =
        table.positions(|column| !column.holds.is_number() && !names::is_other_list(&column.name));
    candidates.retain(|&index| Some(index) != id);
    let among = |keep: &dyn Fn(&str, Holds) -> bool| -> Vec<usize> {
        let kept =
            candidates.iter().filter(|&&index| keep(&table.columns[index].name, table.columns[index].holds));
        kept.copied().collect()
    };

    // An embedding that cannot be read is chosen all the same, so that its error is heard.
    let mut named = among(&|name, holds| {
        names::is_embedding(name) || (holds.is_list() && names::mentions_embedding(name))
    });
    if named.iter().any(|&index| table.columns[index].holds == Holds::FloatList) {
        named.retain(|&index| table.columns[index].holds != Holds::IntegerList);
    }
    if !named.is_empty() {
        return only(table, named).map(Some);
    }
    let of_type = |wanted| among(&|_, holds| holds == wanted);
    if let Some(&damaged) = of_type(Holds::Damaged).first() {
        return Ok(Some(damaged));
    }
    let mut found = of_type(Holds::FloatList);
    if found.is_empty() {
        found = [written_lists(table, &of_type(Holds::Text)), of_type(Holds::Tensor)].concat();
    }
    if found.is_empty() {
        found = of_type(Holds::IntegerList);
    }
    if found.is_empty() {
        return Ok((table.form == Form::Arrays && table.columns.len() == 1).then_some(0));
    }
    let (list, floats) = (only(table, found)?, table.positions(|column| column.holds == Holds::Float));
    let has_rival = match table.form {
        Form::Arrays => false,
        Form::Headerless | Form::Named if table.columns[list].holds == Holds::IntegerList => floats.len() > 1,
        _ => !families(table, &floats).is_empty(),
    };
    if has_rival {
        let (list, floats) = (table.names([list]), table.names(floats));
        return Err(Error::usage(format!(
            "the vectors may be {list} or the columns {floats}; name the column, or a prefix and a star, with {OPTION}"
        )));
    }
    Ok(Some(list))
}

fn only(table: &Table, candidates: Vec<usize>) -> Result<usize> {
    match candidates[..] {
        [index] => Ok(index),
        _ => {
            let all = table.names(candidates);
            Err(Error::usage(format!(
                "has several vector columns ({all}); name the column to use with {OPTION}"
            )))
        }
    }
}

/// Those columns of text that start with a list of fractions, longer than the table's numbers would make a vector.
fn written_lists(table: &Table, texts: &[usize]) -> Vec<usize> {
    let (numbers, mut found) = (table.positions(|column| column.holds.is_number()).len(), Vec::new());
    table.sample(texts, 1, |column, cell| {
        if matches!(cell, Cell::Text(text) if Kind::of(text.trim_ascii()) == Kind::FloatList)
            && cell.len() > numbers
        {
            found.push(texts[column]);
        }
    });
    found.dedup();
    found
}

/// The groups among `columns` that are named like coordinates: `e0`, `e1`, and so on.
fn families(table: &Table, columns: &[usize]) -> Vec<Vec<usize>> {
    let mut by_stem = BTreeMap::<_, Vec<_>>::new();
    for &index in columns {
        by_stem.entry(names::stem(&table.columns[index].name)).or_default().push(index);
    }
    by_stem.retain(|stem, members| {
        members.len() >= MIN_EVIDENCE && stem.as_deref().is_some_and(names::is_coordinate_stem)
    });
    by_stem.into_values().collect()
}

/// The vectors of a table that has a column for each coordinate.
fn wide_columns(table: &Table, id: Option<usize>) -> Result<Choice> {
    let mut taken =
        table.positions(|column| column.holds.is_number() && !names::is_never_coordinate(&column.name));
    taken.retain(|&index| Some(index) != id);
    match (&families(table, &taken)[..], table.form) {
        (_, Form::Arrays) | ([], Form::Json) => return Err(no_vectors(table)),
        ([], _) => {}
        ([family], _) => taken.clone_from(family),
        (several, _) => {
            let firsts = table.names(several.iter().map(|family| family[0]));
            return Err(Error::usage(format!(
                "has several sets of numbered columns, from {firsts}; name a prefix and a star with {OPTION}"
            )));
        }
    }
    let doubtful = drop_labels(table, &mut taken);
    let mut left: Vec<_> = (0..table.columns.len()).collect();
    left.retain(|index| taken.binary_search(index).is_err() && Some(*index) != id);
    // One number beside words is a score or a year far more often than a vector.
    let has_words = left.iter().any(|&index| !names::is_never_coordinate(&table.columns[index].name));
    if taken.is_empty() || (taken.len() == 1 && has_words && table.form == Form::Named) {
        return Err(no_vectors(table));
    }
    check_no_gap(table, &taken, &left)?;

    let mut note = format!("took {} columns as coordinates: {}", taken.len(), table.names(taken.clone()));
    if !doubtful.is_empty() {
        note += &format!("; {} holds only whole numbers", table.names(doubtful.clone()));
    }
    if !left.is_empty() {
        note += &format!("; left out {}", table.names(left.clone()));
    }
    let is_plain = table.form == Form::Headerless
        && doubtful.is_empty()
        && left.iter().all(|&index| index == 0 && table.columns[0].holds == Holds::Text);
    let note = (!is_plain).then(|| format!("{note}; {OPTION} takes others, as PREFIX* or FIRST:LAST"));
    Ok(Choice { vector: taken, is_wide: true, id, note })
}

/// Drops the whole numbers that are ids, row numbers or labels. Returns the others that vary among fractions.
fn drop_labels(table: &Table, taken: &mut Vec<usize>) -> Vec<usize> {
    let samples = table.whole_numbers(taken);
    let among_fractions = 2 * samples.iter().flatten().count() < samples.len();
    let counters = samples.iter().flatten().filter(|values| counts_rows(values)).count();
    let (mut kept, mut doubtful) = (Vec::new(), Vec::new());
    for (&index, sample) in taken.iter().zip(&samples) {
        let is_label = sample.as_ref().is_some_and(|values| {
            let distinct = values.iter().collect::<HashSet<_>>().len();
            let steps = values.windows(2).filter(|pair| pair[0].checked_add(1) == Some(pair[1])).count();
            let by_values = match among_fractions {
                _ if values.len() < MIN_EVIDENCE => false,
                true => distinct == values.len() || 2 * steps > values.len(),
                false => index == taken[0] && taken.len() > 1 && counters == 1 && counts_rows(values),
            };
            let is_label = by_values || names::is_label(&table.columns[index].name);
            doubtful.extend((among_fractions && distinct > 1 && !is_label).then_some(index));
            is_label
        });
        kept.extend((!is_label).then_some(index));
    }
    *taken = kept;
    doubtful
}

/// A column that is numbered like the coordinates around it, but holds no numbers, is a damaged one of them.
fn check_no_gap(table: &Table, taken: &[usize], left: &[usize]) -> Result<()> {
    let stem = |index: usize| names::stem(&table.columns[index].name);
    let is_gap = |&&index: &&usize| {
        (taken[0]..taken[taken.len() - 1]).contains(&index)
            && !table.columns[index].holds.is_number()
            && stem(index).is_some_and(|own| Some(own) == stem(taken[0]))
    };
    left.iter().find(is_gap).map_or(Ok(()), |&gap| {
        let name = &table.columns[gap].name;
        Err(Error::format(format!(
            "column {name} lies between coordinates but holds no numbers; mend it or rename it"
        )))
    })
}
