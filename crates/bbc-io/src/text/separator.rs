//! Finds a text table's separator by trying each on its first records.

use std::cmp::Reverse;
use std::path::Path;

use super::records::{Record, Records, SPACES};
use crate::field::{self, Kind};
use crate::{Error, Result};

const SAMPLE_RECORDS: usize = 100;
const SAMPLE_BYTES: usize = 1 << 20;

/// The first records, and the error that cut them short.
pub(super) fn sample(path: &Path, separator: u8, has_remarks: bool) -> Result<(Vec<Record>, Option<Error>)> {
    let mut records = Records::open(path, separator)?;
    records.has_remarks = has_remarks;
    let (mut sample, mut record, mut bytes) = (Vec::new(), Record::default(), 0);
    while sample.len() < SAMPLE_RECORDS && (bytes < SAMPLE_BYTES || sample.len() < 3) {
        match records.read(&mut record) {
            Ok(true) if record.text().contains(&0) => {
                return Err(Error::format("is binary, not text").at_line(record.line));
            }
            Ok(true) => sample.push(record.clone()),
            Ok(false) => break,
            Err(error) => return Ok((sample, Some(error))),
        }
        bytes += record.text().len();
    }
    Ok((sample, None))
}

/// The separator under which most of the sample's digits belong to numbers, and that sample.
pub(super) fn best_sample(path: &Path, has_remarks: bool) -> Result<(u8, Vec<Record>)> {
    let mut candidates = Vec::new();
    let mut is_delimited = false;
    for separator in [b',', b'\t', b';', b'|', SPACES] {
        if separator == SPACES && is_delimited {
            continue;
        }
        let (records, error) = sample(path, separator, has_remarks)?;
        is_delimited |= is_plainly_delimited(&records, separator);
        candidates.push((separator, records, error));
    }
    // Records may span lines, so the samples are compared on the lines that they all cover.
    let is_full = |records: &[Record]| {
        records.len() == SAMPLE_RECORDS
            || records.iter().map(|record| record.text().len()).sum::<usize>() >= SAMPLE_BYTES
    };
    let full = candidates.iter().filter(|(_, records, _)| is_full(records));
    let last_line = full.filter_map(|(_, records, _)| Some(records.last()?.line)).min().unwrap_or(u64::MAX);
    let best = candidates.into_iter().min_by_key(|(separator, records, _)| {
        let shared = records.iter().filter(|record| record.line <= last_line);
        Reverse((
            shared.map(|record| number_score(record, *separator)).sum::<usize>(),
            is_plainly_delimited(records, *separator),
        ))
    });
    match best.ok_or_else(Error::changed)? {
        (.., Some(error)) => Err(error),
        (separator, records, None) => Ok((separator, records)),
    }
}

/// Whether tabs, or a header that fits its rows, show that spaces are part of the fields.
fn is_plainly_delimited(records: &[Record], separator: u8) -> bool {
    let [header, rows @ ..] = records else { return false };
    if separator == b'\t' {
        return records.iter().filter(|record| record.len() > 1).count() * 2 > records.len();
    }
    header.len() > 1
        && header.count_numbers() == 0
        && rows.iter().all(|row| row.len() == header.len() && row.count_numbers() > 0)
}

/// Counts the digits that make numbers. Any row of numbers is a list without brackets under the wrong separator,
/// and so is a part of one. Such a list counts less than its items would, and only if it is most of the row.
fn number_score(record: &Record, separator: u8) -> usize {
    let numbers = record.kinds().filter(|kind| kind.is_number()).count();
    let is_vector = |list: &[u8]| {
        field::items(list).count() > numbers
            && (separator != SPACES || field::items(list).next().map(Kind::of) == Some(Kind::Float))
    };
    let score = |field: &[u8]| {
        let digits = field.iter().filter(|byte| byte.is_ascii_digit()).count().max(1);
        match Kind::of(field) {
            kind if !kind.is_data() => 0,
            _ if field::number(field).is_some() || field::bracketed(field).is_some() => 2 * digits,
            Kind::Float if record.len() > 1 && separator != SPACES => 2 * digits,
            kind if record.len() > 1 && kind.is_list() && is_vector(field) => 2 * digits - 1,
            _ => 0,
        }
    };
    record.fields().map(score).sum()
}
