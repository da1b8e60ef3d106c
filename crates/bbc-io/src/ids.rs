//! Lists of ids. They may be the rows to remove, so a file that can be read in two ways is refused.

use std::path::Path;

use crate::field::{self, Kind};
use crate::input::Input;
use crate::table::{Cell, Form, Holds, Subject, Table, counts_rows};
use crate::text::decode;
use crate::{Error, Result, format, names};

/// Names that settle the choice, the most telling first. VectorDBBench has `neighbors_id` beside the query's `id`.
const SURE_NAMES: [&str; 5] = ["neighbors_id", "neighbors", "id", "ids", "_id"];
/// What a result has beside its ids.
const RESULT_NAMES: [&str; 6] = ["query", "rank", "score", "seed", "mined_seed", "original"];
const BLOCK_ROWS: u64 = 1 << 16;

/// Ids of one kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ids {
    /// Integer ids.
    Integers(Vec<i64>),
    /// Text ids.
    Texts(Vec<String>),
}

impl Ids {
    pub(crate) fn new(text: bool) -> Self {
        if text { Self::Texts(Vec::new()) } else { Self::Integers(Vec::new()) }
    }

    pub(crate) fn len(&self) -> usize {
        self.integers().map_or(0, <[_]>::len) + self.texts().map_or(0, <[_]>::len)
    }

    pub(crate) fn integers(&self) -> Option<&[i64]> {
        if let Self::Integers(ids) = self { Some(ids) } else { None }
    }

    pub(crate) fn texts(&self) -> Option<&[String]> {
        if let Self::Texts(ids) = self { Some(ids) } else { None }
    }

    /// Appends a cell's id, or those of its list.
    pub(crate) fn push(&mut self, cell: Cell<'_>) -> Result<()> {
        match (self, cell) {
            (_, Cell::Null | Cell::Absent) => Err(Error::format("the id is missing")),
            (_, Cell::Numbers(_, [])) => Ok(()),
            (_, Cell::Vectors(..)) => Err(Error::format("holds a list of lists where ids are expected")),
            (ids, Cell::Texts(texts)) => texts.iter().try_for_each(|text| ids.push(Cell::Text(text))),
            (Self::Integers(ids), Cell::Text(text)) => field::append_ids(text, ids),
            (Self::Integers(ids), Cell::Numbers(element, bytes)) => {
                let start = ids.len();
                ids.try_reserve(cell.len())?;
                ids.resize(start + cell.len(), 0);
                element.to_ids(bytes, &mut ids[start..])
            }
            (Self::Texts(ids), Cell::Text(text)) => {
                Ok(ids.try_reserve(1).map(|()| ids.push(decode(text)))?)
            }
            (Self::Texts(_), Cell::Numbers(..)) => {
                Err(Error::usage("holds numbers where text ids are expected; an index has one kind of id"))
            }
        }
    }
}

/// How to read a list of ids.
#[derive(Clone, Copy, Debug, Default)]
pub struct IdOptions<'a> {
    /// Whether the ids are text.
    pub text: bool,
    /// The column to take from a table of several, or `*` for all.
    pub column: Option<&'a str>,
    /// Whether each id belongs to a query: the one in the column `query`, or else that of its row of lists.
    pub by_query: bool,
}

/// The ids of a file, in order, repeats included.
#[derive(Debug)]
pub struct IdList {
    /// The ids.
    pub ids: Ids,
    /// The query of each, if that was asked for.
    pub queries: Vec<i64>,
    /// Choices that the user should hear of.
    pub notes: Vec<String>,
    /// The first column that was read, and what it holds.
    column: Option<(usize, Holds)>,
}

/// Reads every id in a file or a pipe, in order, repeats included. `-` is standard input.
///
/// The file may be an integer array of any shape, a text file of integers, or a table or archive with a column
/// named `id` or `ids` or only one that could hold ids. Whatever [`ResultWriter`](crate::ResultWriter) writes will do.
pub fn read_ids(path: impl AsRef<Path>) -> Result<Vec<i64>> {
    let Ids::Integers(ids) = IdList::read(path.as_ref(), IdOptions::default())?.ids else {
        return Ok(Vec::new());
    };
    Ok(ids)
}

/// [`read_ids`] for text ids. A text file without a header has one on each line.
pub fn read_text_ids(path: impl AsRef<Path>) -> Result<Vec<String>> {
    let options = IdOptions { text: true, ..IdOptions::default() };
    let Ids::Texts(ids) = IdList::read(path.as_ref(), options)?.ids else { return Ok(Vec::new()) };
    Ok(ids)
}

impl IdList {
    /// Reads a file or a pipe.
    pub fn read(path: &Path, options: IdOptions<'_>) -> Result<Self> {
        Self::read_with(path, |input| Self::of(input, options))
    }

    /// Reads ids of the kind that they turn out to be.
    pub fn read_either(path: &Path) -> Result<Self> {
        Self::read_with(path, |input| {
            let is_word = |id: &String| {
                Kind::of(id.as_bytes()) == Kind::Text || matches!(id.as_bytes(), [b'0', b'0'..=b'9', ..])
            };
            let texts =
                Self::of(input, IdOptions { text: true, ..IdOptions::default() }).ok().filter(|list| {
                    matches!(list.column, Some((_, Holds::Text)))
                        || list.ids.texts().is_some_and(|ids| ids.iter().any(is_word))
                });
            let place = |list: &Self| (list.column.map(|(index, _)| index), list.ids.len());
            match (Self::of(input, IdOptions::default()), texts) {
                (Ok(integers), Some(texts)) if place(&integers) != place(&texts) => Ok(integers),
                (integers, texts) => texts.map_or(integers, Ok),
            }
        })
    }

    fn read_with(path: &Path, read: impl FnOnce(&Input) -> Result<Self>) -> Result<Self> {
        let mut list =
            Input::or_pipe(path, None).and_then(|input| read(&input)).map_err(|error| error.in_file(path))?;
        list.notes.iter_mut().for_each(|note| *note = format!("{}: {note}", path.display()));
        Ok(list)
    }

    fn of(input: &Input, options: IdOptions<'_>) -> Result<Self> {
        let table = &format::open(
            input,
            if options.text { Subject::Texts(options.column) } else { Subject::Integers },
        )?;
        let mut notes = table.notes.clone();
        if table.is_empty() {
            return Ok(Self { ids: Ids::new(options.text), queries: Vec::new(), notes, column: None });
        }
        let (query, columns) = match (table.form, table.columns.len()) {
            (Form::Headerless, 2) if options.by_query => (Some(0), vec![1]),
            _ => (
                table.by_name("query").ok().filter(|_| options.by_query),
                choose(table, options, &mut notes)?,
            ),
        };
        let first = &table.columns[columns[0]];
        let has_lists = table.form != Form::Headerless && (first.holds.is_list() || first.width.is_some());
        if options.by_query && query.is_none() && !has_lists {
            return Err(Error::usage(
                "needs the columns \"query\" and \"id\", or a list of ids for each query",
            ));
        }
        let list = Self::of_columns(table, &columns, query, options)?;
        let is_mask = |ids: &[i64]| ids.len() > 2 && ids.iter().all(|id| (0..=1).contains(id));
        if !options.by_query && !names::is_id(&first.name) && list.ids.integers().is_some_and(is_mask) {
            return Err(Error::usage(
                "holds only 0 and 1, like a mask; save numpy.flatnonzero of it instead",
            ));
        }
        Ok(Self { notes, column: Some((columns[0], first.holds)), ..list })
    }

    pub(crate) fn of_columns(
        table: &Table,
        columns: &[usize],
        query: Option<usize>,
        options: IdOptions<'_>,
    ) -> Result<Self> {
        let (first, mut list) = (
            &table.columns[columns[0]],
            Self { ids: Ids::new(options.text), queries: Vec::new(), notes: Vec::new(), column: None },
        );
        let mut reader = (table.open)(&[columns, query.as_slice()].concat())?;
        let mut queries = Ids::new(false);
        for start in (0..first.rows).step_by(BLOCK_ROWS as usize) {
            let read =
                reader.read((first.rows - start).min(BLOCK_ROWS) as usize, &mut |column, row, cell| {
                    if column == columns.len() {
                        return queries.push(cell);
                    }
                    list.ids.push(cell)?;
                    if options.by_query {
                        list.queries.try_reserve(list.ids.len() - list.queries.len())?;
                        list.queries.resize(list.ids.len(), start as i64 + row as i64);
                    }
                    Ok(())
                });
            read.map_err(|error| error.after_rows(start))?;
        }
        if let (Some(_), Ids::Integers(queries)) = (query, queries) {
            if queries.len() as u64 != first.rows {
                return Err(Error::format("does not have one query for each row"));
            }
            list.queries.iter_mut().for_each(|row| *row = queries[*row as usize]);
        }
        Ok(list)
    }
}

fn choose(table: &Table, options: IdOptions<'_>, notes: &mut Vec<String>) -> Result<Vec<usize>> {
    let all: Vec<_> = (0..table.columns.len()).collect();
    if all.len() == 1 || (options.column == Some("*") && table.form != Form::Arrays) {
        return Ok(all);
    }
    let named = |name: &&str| table.columns.iter().position(|column| column.name.eq_ignore_ascii_case(name));
    match (options.column.map(|name| table.by_name(name)), SURE_NAMES.iter().find_map(named)) {
        (Some(Ok(index)), _) | (_, Some(index)) => return Ok(vec![index]),
        (Some(Err(error)), None) => return Err(error),
        (None, None) => {}
    }

    let numbers = table.positions(|column| column.holds.is_number());
    let samples = table.whole_numbers(&numbers);
    let sample = |index: usize| numbers.binary_search(&index).ok().and_then(|at| samples[at].as_deref());
    let counts = |index: usize| sample(index).is_some_and(counts_rows);
    let name = |index: usize| table.columns[index].name.as_str();
    let is_integers = |index: usize| match table.columns[index].holds {
        Holds::Float => sample(index).is_some(),
        holds => matches!(holds, Holds::Integer | Holds::IntegerList | Holds::Tensor | Holds::Damaged),
    };
    let is_text = |index: usize| table.columns[index].holds == Holds::Text;

    let mut candidates = all.clone();
    candidates
        .retain(|&index| (is_integers(index) || is_text(index)) && !RESULT_NAMES.contains(&name(index)));
    let is_matrix =
        table.form == Form::Headerless && all.len() > 2 && all.iter().all(|&index| is_integers(index));
    if is_matrix {
        candidates.retain(|&index| index > 0 || !counts(0) || counts(1));
    } else {
        let preferences: [&dyn Fn(usize) -> bool; 4] = [
            &|index| names::is_id(name(index)),
            &|index| is_text(index) == options.text,
            &|index| !counts(index) || table.columns[index].rows == 1,
            &|index| !(counts(index) && names::is_index(name(index))),
        ];
        for prefers in preferences {
            if candidates.iter().any(|&index| prefers(index)) {
                candidates.retain(|&index| prefers(index));
            }
        }
        let is_row_number =
            |index| names::is_index(name(index)) || (table.form == Form::Headerless && counts(index));
        if !matches!(candidates[..], [index] if !is_row_number(index)) {
            return Err(Error::usage(format!(
                "cannot tell which of the columns {} holds the ids; name it \"id\", or choose it with --id-column",
                table.names(all)
            )));
        }
    }
    if candidates.len() < all.len() {
        let left = table.names(all.into_iter().filter(|index| candidates.binary_search(index).is_err()));
        let taken = table.names(candidates.clone());
        notes.push(format!("took the ids from column {taken}, not {left}; --id-column takes another"));
    }
    Ok(candidates)
}
