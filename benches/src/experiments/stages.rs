//! Exp-5 and the time breakdown: where a query's time goes at recall 0.95.
//!
//! The clock is read around each batch of exact distances. That inflates the times of `minimal`, whose batches are
//! single rows, so no ratio of whole queries comes from here.

use anyhow::Result;
use bbc_eval::internal::plot::{Axis, Panel};

use super::{by_k, ratios};
use crate::lab::Lab;
use crate::measure::Point;
use crate::report::{Claim, Report};
use crate::setting::{Pipeline, Setting};

/// Every method's stages for a set of ids, and those of `auto` and `greedy` for a scored result too.
pub(crate) fn measure(lab: &Lab, ks: &[usize]) -> Result<Vec<Point>> {
    let methods = [&Pipeline::MAIN[..], &[Pipeline::Flat, Pipeline::Minimal]].concat();
    let mut points = Vec::new();
    for &k in ks {
        let mut settings = lab.all_tuned(&methods, k)?;
        let scored = lab.all_tuned(&[Pipeline::Auto, Pipeline::Greedy], k)?;
        settings.extend(scored.into_iter().map(|setting| Setting { scored: true, ..setting }));
        settings.iter_mut().for_each(|setting| setting.staged = true);
        points.extend(lab.measure(&settings, lab.data.few_queries())?);
    }
    Ok(points)
}

pub(crate) fn label(setting: &Setting) -> String {
    format!("{}{}", setting.method, if setting.scored { ", scored" } else { "" })
}

pub(super) fn reranking(lab: &Lab, points: &[Point]) -> Result<Report> {
    use Pipeline::{Early, Greedy, Minimal, PqHeap, RabitqHeap};
    let rows: fn(&Point) -> f64 = |point| point.reranked;
    let time: fn(&Point) -> f64 = |point| point.stage_ms("rerank");
    let mut shown = points.to_vec();
    shown.retain(|point| !matches!(point.setting.method, Pipeline::Auto | Pipeline::Flat));

    let panel = |(title, unit, value): (&str, &str, fn(&Point) -> f64)| {
        let mut panel = Panel::new(format!("{}: {title}", lab.data.name), Axis::log("k"), Axis::log(unit));
        shown
            .iter()
            .for_each(|point| panel.point(&label(&point.setting), point.setting.k as f64, value(point)));
        panel
    };
    let per_k: fn(&Point) -> f64 = |point| point.reranked / point.setting.k as f64;
    let panels = [("rows re-ranked", "rows / k", per_k), ("time of exact distances", "ms", time)].map(panel);

    let ratio =
        |above, below, value| ratios(&by_k(points, above, false, value), &by_k(points, below, false, value));
    let scored_rows = ratios(&by_k(points, Greedy, true, rows), &by_k(points, RabitqHeap, false, rows));
    let claims = vec![
        Claim::new("Rows re-ranked, greedy over rabitq-heap", "0.5", ratio(Greedy, RabitqHeap, rows)),
        Claim::new("Rows re-ranked, scored greedy over rabitq-heap", "", scored_rows),
        Claim::new("Rows re-ranked, greedy over minimal", "just above 1", ratio(Greedy, Minimal, rows)),
        Claim::new("Speed of re-ranking, greedy over rabitq-heap", "1.8", ratio(RabitqHeap, Greedy, time)),
        Claim::new("Speed of re-ranking, early over pq-heap", "1.3", ratio(PqHeap, Early, time)),
        Claim::new("Speed of minimal over rabitq-heap", "below 1", minimal_speedups(lab)?),
    ];
    Report::new(lab, &shown, panels.into(), claims)
}

/// Timed without stages: `minimal` re-ranks row by row, so reading the clock would slow it more than others.
fn minimal_speedups(lab: &Lab) -> Result<Vec<(usize, f64)>> {
    let speedup = |k| {
        let settings = lab.all_tuned(&[Pipeline::RabitqHeap, Pipeline::Minimal], k)?;
        let points = lab.measure(&settings, lab.data.few_queries())?;
        Ok((k, points[0].ms / points[1].ms))
    };
    lab.ks().into_iter().map(speedup).collect()
}

pub(super) fn breakdown(lab: &Lab, points: &[Point]) -> Result<Report> {
    let share = |point: &Point, ms: f64| 100.0 * ms / point.ms;
    let first_k = points.iter().filter(|point| point.setting.k == points[0].setting.k);
    let panel = |first: &Point| {
        let name = label(&first.setting);
        let mut panel =
            Panel::new(format!("{}: {name}", lab.data.name), Axis::log("k"), Axis::linear("% of the time"));
        for point in points.iter().filter(|point| label(&point.setting) == name) {
            for &(stage, ms) in &point.stages {
                panel.point(stage, point.setting.k as f64, share(point, ms));
            }
        }
        panel
    };
    let claim = |method, stage, paper| {
        let shares = by_k(points, method, false, |point| share(point, point.stage_ms(stage)));
        Claim::new(format!("Share of `{stage}` in {method}, %"), paper, shares)
    };
    let claims = vec![
        claim(Pipeline::RabitqHeap, "collect", "2 at k = 100, 23 at 5,000"),
        claim(Pipeline::RabitqHeap, "rerank", "27 at k = 100, 40 at 5,000"),
        claim(Pipeline::Greedy, "collect", ""),
    ];
    Report::new(lab, points, first_k.map(panel).collect(), claims)
}
