//! The scratch memory that queries leave behind, beside the paper's buffers of m × k entries.

use anyhow::Result;
use bbc::internal::{bytes_per_row, release_scratch, scratch_bytes};
use bbc_eval::internal::plot::{Axis, Panel};
use serde::Serialize;

use crate::lab::Lab;
use crate::report::{Claim, Report};
use crate::setting::Pipeline;

const METHODS: [Pipeline; 3] = [Pipeline::Auto, Pipeline::Greedy, Pipeline::Early];

#[derive(Serialize)]
struct Memory {
    method: Pipeline,
    k: usize,
    scratch_bytes: usize,
    index_bytes: u64,
    /// The scanned code, the finer code and the full vector.
    bytes_per_row: [usize; 3],
}

fn megabytes(bytes: usize) -> f64 {
    bytes as f64 / 1e6
}

pub(super) fn memory(lab: &Lab) -> Result<Report> {
    let mut rows = Vec::new();
    for k in lab.ks() {
        for setting in lab.all_tuned(&METHODS, k)? {
            let index = &lab.loaded(setting.method).index;
            release_scratch(index);
            (0..lab.data.few_queries()).try_for_each(|number| lab.search(&setting, number).map(drop))?;
            rows.push(Memory {
                method: setting.method,
                k,
                scratch_bytes: scratch_bytes(index),
                index_bytes: index.file_size(),
                bytes_per_row: bytes_per_row(index),
            });
        }
    }
    let full: Vec<_> = lab.ks().into_iter().map(|k| (k, megabytes(lab.buckets() * k * 8))).collect();
    let mut panel = Panel::new(format!("{}: scratch memory", lab.data.name), Axis::log("k"), Axis::log("MB"));
    rows.iter()
        .for_each(|row| panel.point(&row.method.to_string(), row.k as f64, megabytes(row.scratch_bytes)));
    panel.guide("m × k × 8 bytes", full.iter().map(|&(k, size)| (k as f64, size)));

    let claim = |method| {
        let sizes =
            rows.iter().filter(|row| row.method == method).map(|row| (row.k, megabytes(row.scratch_bytes)));
        Claim::new(format!("Scratch memory of {method}, MB"), "", sizes.collect())
    };
    let mut claims = vec![Claim::new("Buffers of m × k × 8 bytes, MB", "34 to 73 at k = 100,000", full)];
    claims.extend(METHODS.map(claim));
    Report::new(lab, &rows, vec![panel], claims)
}
