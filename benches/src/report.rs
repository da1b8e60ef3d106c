//! What an experiment hands back, and how that is written.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bbc_eval::internal::plot::{Panel, svg};
use serde::Serialize;
use serde_json::{Value, json};

use crate::lab::Lab;

/// A figure of ours for each k, beside what the paper says.
#[derive(Serialize)]
pub(crate) struct Claim {
    subject: String,
    paper: &'static str,
    ours: Vec<(usize, f64)>,
}

impl Claim {
    pub(crate) fn new(subject: impl Into<String>, paper: &'static str, ours: Vec<(usize, f64)>) -> Self {
        Self { subject: subject.into(), paper, ours }
    }
}

pub(crate) struct Report {
    about: Value,
    rows: Value,
    panels: Vec<Panel>,
    pub(crate) claims: Vec<Claim>,
}

impl Report {
    pub(crate) fn new(
        lab: &Lab,
        rows: &[impl Serialize],
        panels: Vec<Panel>,
        claims: Vec<Claim>,
    ) -> Result<Self> {
        let about = json!({
            "data": lab.data.name,
            "rows": lab.data.rows,
            "dim": lab.data.dim,
            "lists": lab.rabitq.index.nlist(),
            "buckets": lab.buckets(),
            "simd": bbc::simd_backend()?,
        });
        Ok(Self { about, rows: serde_json::to_value(rows)?, panels, claims })
    }

    /// Writes `NAME.json` and `NAME.svg`.
    pub(crate) fn save(&self, folder: &Path, name: &str) -> Result<()> {
        let content = json!({ "about": self.about, "claims": self.claims, "rows": self.rows });
        write(&folder.join(format!("{name}.json")), &serde_json::to_string_pretty(&content)?)?;
        write(&folder.join(format!("{name}.svg")), &svg(&self.panels, 4)?)
    }
}

pub(crate) fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// A number with three significant digits, or more if it is whole.
pub(crate) fn figure(value: f64) -> String {
    if !value.is_normal() {
        return if value == 0.0 { "0" } else { "-" }.to_owned();
    }
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 6.0);
    format!("{value:.*}", decimals as usize)
}

/// A Markdown table with even columns. The first row is the header.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
    let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
    let rule: Vec<String> = widths.iter().map(|&width| "-".repeat(width)).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<String> =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    [&rows[0], &rule].into_iter().chain(&rows[1..]).map(line).collect()
}

/// The claims with a column for each k.
pub(crate) fn claims_table(claims: &[Claim]) -> String {
    let mut ks: Vec<usize> = claims.iter().flat_map(|claim| &claim.ours).map(|&(k, _)| k).collect();
    ks.sort_unstable();
    ks.dedup();
    let header =
        ["Figure".to_owned(), "Paper".to_owned()].into_iter().chain(ks.iter().map(|k| format!("k = {k}")));
    let row = |claim: &Claim| {
        let at = |k: &usize| claim.ours.iter().find(|ours| ours.0 == *k).map_or(f64::NAN, |ours| ours.1);
        [claim.subject.clone(), claim.paper.to_owned()]
            .into_iter()
            .chain(ks.iter().map(at).map(figure))
            .collect()
    };
    table(&std::iter::once(header.collect()).chain(claims.iter().map(row)).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_line_up_by_k() {
        let claims = [Claim::new("a", "2", vec![(500, 0.012345)]), Claim::new("b", "", vec![(100, 1234.4)])];
        let expected = "| Figure | Paper | k = 100 | k = 500 |\n\
                        | ------ | ----- | ------- | ------- |\n\
                        | a      | 2     | -       | 0.0123  |\n\
                        | b      |       | 1234    | -       |\n";
        assert_eq!(claims_table(&claims), expected);
    }
}
