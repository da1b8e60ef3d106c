//! Numbers and tables for people to read.

use bbc::internal::AnyIndex;
use indicatif::HumanCount;

/// A count with commas between the thousands.
pub(crate) fn grouped(count: usize) -> String {
    HumanCount(count as u64).to_string()
}

/// A count and its noun, such as "1 row" or "1,000 rows".
pub(crate) fn rows(count: usize) -> String {
    format!("{} row{}", grouped(count), if count == 1 { "" } else { "s" })
}

/// The same for what an index holds: rows, or documents.
pub(crate) fn entries(index: &AnyIndex, count: usize) -> String {
    rows(count).replace("row", if index.documents().is_some() { "document" } else { "row" })
}

/// Lines up `rows` under `header`, to the right. A column without any text is left out.
pub(crate) fn table<const COLUMNS: usize>(header: [&str; COLUMNS], rows: &[[String; COLUMNS]]) -> String {
    let widths: Vec<(usize, usize)> = (0..COLUMNS)
        .filter_map(|column| {
            let widest = rows.iter().map(|row| row[column].len()).max().filter(|&width| width > 0)?;
            Some((column, widest.max(header[column].len())))
        })
        .collect();
    let line = |row: &[String; COLUMNS]| {
        let cell = |column: usize| if row[column].is_empty() { "-" } else { &row[column] };
        let cells: Vec<_> =
            widths.iter().map(|&(column, width)| format!("{:>width$}", cell(column))).collect();
        cells.join("  ") + "\n"
    };
    std::iter::once(&header.map(str::to_owned)).chain(rows).map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_marks_gaps_and_drops_empty_columns() {
        let rows = [["100", "", "7"], ["5", "", ""]].map(|row| row.map(str::to_owned));
        assert_eq!(table(["k", "unused", "nprobe"], &rows), "  k  nprobe\n100       7\n  5       -\n");
    }
}
