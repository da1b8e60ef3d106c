//! What `bbc eval` reports: rows for a table or for JSON, and the panels of its plot.

use bbc::{Method, Stats};
use bbc_eval::internal::evaluate::Trial;
use bbc_eval::internal::plot::{Axis, Panel};
use serde::{Serialize, Serializer};

use crate::text::{self, grouped};

/// The queries of one setting that are drawn.
const MAX_DOTS: usize = 100;

/// One combination of the options.
#[derive(PartialEq, Serialize)]
pub(super) struct Setting {
    pub(super) k: usize,
    #[serde(serialize_with = "method_name")]
    pub(super) method: Method,
    pub(super) recall_target: Option<f64>,
    pub(super) nprobe: Option<usize>,
    pub(super) candidates: Option<usize>,
}

fn method_name<S: Serializer>(method: &Method, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(method.name())
}

/// A setting and its figures. The names are the keys of the JSON.
#[derive(Serialize)]
pub(super) struct Row {
    #[serde(flatten)]
    setting: Setting,
    recall: f64,
    recall_p5: f64,
    ms_per_query: f64,
    relative_error: Option<f64>,
    scanned: f64,
    reranked: f64,
    recall_estimated: Option<f64>,
    /// The true and the estimated recall of some queries.
    #[serde(skip)]
    estimates: Vec<(f64, f64)>,
}

impl Row {
    pub(super) fn new(setting: Setting, trial: &Trial) -> Self {
        Self {
            setting,
            recall: trial.recall(),
            recall_p5: trial.recall_p5(),
            ms_per_query: trial.ms_per_query(),
            relative_error: trial.relative_error(),
            scanned: trial.mean_of(Stats::scanned),
            reranked: trial.mean_of(Stats::reranked),
            recall_estimated: trial.recall_estimated(),
            estimates: trial.estimates().take(MAX_DOTS).collect(),
        }
    }

    fn cells(&self) -> [(&'static str, Option<String>); 12] {
        let setting = &self.setting;
        [
            ("k", Some(grouped(setting.k))),
            ("method", Some(setting.method.to_string())),
            ("recall_target", setting.recall_target.map(|target| target.to_string())),
            ("nprobe", setting.nprobe.map(grouped)),
            ("candidates", setting.candidates.map(grouped)),
            ("recall", Some(format!("{:.4}", self.recall))),
            ("recall_p5", Some(format!("{:.4}", self.recall_p5))),
            ("ms_per_query", Some(format!("{:.3}", self.ms_per_query))),
            ("relative_error", self.relative_error.map(|error| format!("{error:.6}"))),
            ("scanned", Some(grouped(self.scanned.round() as usize))),
            ("reranked", Some(grouped(self.reranked.round() as usize))),
            ("recall_estimated", self.recall_estimated.map(|recall| format!("{recall:.4}"))),
        ]
    }
}

pub(super) fn table(rows: &[Row]) -> String {
    let Some(first) = rows.first() else { return String::new() };
    let lines: Vec<_> =
        rows.iter().map(|row| row.cells().map(|(_, text)| text.unwrap_or_default())).collect();
    text::table(first.cells().map(|(name, _)| name), &lines)
}

/// Time against recall for each k; then, if there were targets, delivered against asked recall; then, if
/// there are estimates, those against the true recall.
pub(super) fn panels(rows: &[Row]) -> Vec<Panel> {
    // Lines join their points in the order of their search parameters.
    let mut rows: Vec<&Row> = rows.iter().collect();
    let params = |row: &Row| (row.setting.k, row.setting.nprobe, row.setting.recall_target.map(f64::to_bits));
    rows.sort_by_key(|row| params(row));

    let mut panels: Vec<Panel> = rows.chunk_by(|a, b| a.setting.k == b.setting.k).map(time_panel).collect();
    let targets = || rows.iter().filter_map(|row| Some((row, row.setting.recall_target?)));
    if targets().next().is_some() {
        let mut panel = Panel::new("The recall target", Axis::linear("asked"), Axis::linear("delivered"));
        for (row, target) in targets() {
            panel.point(&k_label(row), target, row.recall);
        }
        let lowest = targets().map(|(_, target)| target).fold(1.0, f64::min);
        panel.guide("as asked", [(lowest, lowest), (1.0, 1.0)]);
        panels.push(panel);
    }
    panels.extend(estimate_panel(&rows));
    panels
}

fn estimate_panel(rows: &[&Row]) -> Option<Panel> {
    let lowest = rows.iter().flat_map(|row| &row.estimates).map(|&(truth, _)| truth).reduce(f64::min)?;
    let mut panel =
        Panel::new("Each query's estimate", Axis::linear("true recall"), Axis::linear("estimated recall"));
    for row in rows {
        row.estimates.iter().for_each(|&(truth, estimate)| panel.dot(&k_label(row), truth, estimate));
    }
    panel.guide("equal", [(lowest, lowest), (1.0, 1.0)]);
    Some(panel)
}

fn time_panel(rows: &[&Row]) -> Panel {
    let mut panel = Panel::new(k_label(rows[0]), Axis::linear("recall"), Axis::log("milliseconds a query"));
    for row in rows {
        let label = match row.setting.candidates {
            Some(count) => format!("{}, {} candidates", row.setting.method, grouped(count)),
            None => row.setting.method.to_string(),
        };
        panel.point(&label, row.recall, row.ms_per_query);
    }
    panel
}

fn k_label(row: &Row) -> String {
    format!("k = {}", grouped(row.setting.k))
}
