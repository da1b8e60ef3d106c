//! Exp-1 and Exp-2: speed and error against recall.

use anyhow::Result;
use bbc_eval::internal::plot::{Axis, Panel};

use super::{by_k, ratios};
use crate::lab::Lab;
use crate::measure::Point;
use crate::report::{Claim, Report};
use crate::setting::{Pipeline, Setting};
use crate::tune::TARGET;

/// The multiples of the tuned search parameter that complete a curve.
const PARAM_FACTORS: [f64; 2] = [0.5, 2.0];

pub(super) struct Curves {
    /// One point for each method, k and kind of result, at the target recall.
    tuned: Vec<Point>,
    others: Vec<Point>,
}

impl Curves {
    /// The ids-only points, by method and then by search parameter.
    fn lines(&self) -> Vec<&Point> {
        let mut points: Vec<&Point> = self.tuned.iter().chain(&self.others).collect();
        points.retain(|point| !point.setting.scored);
        points.sort_by_key(|point| (point.setting.method, point.setting.search_param));
        points
    }

    fn rows(&self) -> Vec<&Point> {
        self.tuned.iter().chain(&self.others).collect()
    }

    fn speedups(&self, method: Pipeline, baseline: Pipeline, scored: bool) -> Vec<(usize, f64)> {
        let times = |method| by_k(&self.tuned, method, scored, |point| point.ms);
        ratios(&times(baseline), &times(method))
    }
}

pub(super) fn curves(lab: &Lab) -> Result<Curves> {
    let mut methods = [&Pipeline::MAIN[..], &[Pipeline::Flat]].concat();
    methods.extend(lab.graph.as_ref().map(|_| Pipeline::Hnsw));
    let (all, few) = (lab.data.query_count(), lab.data.few_queries());
    let mut curves = Curves { tuned: Vec::new(), others: Vec::new() };
    for k in lab.ks() {
        let tuned = lab.all_tuned(&methods, k)?;
        let scored = tuned[..Pipeline::MAIN.len()].iter().map(|&setting| Setting { scored: true, ..setting });
        curves.tuned.extend(lab.measure(&tuned.iter().copied().chain(scored).collect::<Vec<_>>(), all)?);
        let scaled = |factor| tuned.iter().map(move |setting| setting.scaled(factor));
        let others: Vec<Setting> = PARAM_FACTORS.into_iter().flat_map(scaled).collect();
        curves.others.extend(lab.measure(&others, all)?);

        for points in [&mut curves.tuned, &mut curves.others] {
            points.extend(minimal_beside_greedy(lab, k, points)?);
        }
        curves.tuned.extend(lab.measure(&[lab.tuned(Pipeline::BruteForce, k)?], few)?);
    }
    Ok(curves)
}

/// `minimal` is timed on a few queries. It returns the set that `greedy` does, but for rows that miss their
/// bounds, so its points take the quality that `greedy` has on all queries.
fn minimal_beside_greedy(lab: &Lab, k: usize, points: &[Point]) -> Result<Vec<Point>> {
    let is_greedy = |&&Point { setting, .. }: &&Point| {
        (setting.method, setting.k, setting.scored) == (Pipeline::Greedy, k, false)
    };
    let greedy = points.iter().filter(is_greedy);
    let settings: Vec<Setting> =
        greedy.clone().map(|point| Setting { method: Pipeline::Minimal, ..point.setting }).collect();
    let minimal = lab.measure(&settings, lab.data.few_queries())?.into_iter().zip(greedy);
    Ok(minimal
        .map(|(own, &Point { recall, relative_error, .. })| Point { recall, relative_error, ..own })
        .collect())
}

fn panels(lab: &Lab, points: &[&Point], y: &Axis, value: impl Fn(&Point) -> f64) -> Vec<Panel> {
    let panel = |k| {
        let mut panel = Panel::new(format!("{}, k = {k}", lab.data.name), Axis::linear("recall"), y.clone());
        for point in points.iter().filter(|point| point.setting.k == k) {
            panel.point(&point.setting.method.to_string(), point.recall, value(point));
        }
        panel
    };
    lab.ks().into_iter().map(panel).collect()
}

fn speed_report(lab: &Lab, curves: &Curves, claims: Vec<Claim>) -> Result<Report> {
    let panels = panels(lab, &curves.lines(), &Axis::log("queries a second"), |point| 1e3 / point.ms);
    Report::new(lab, &curves.rows(), panels, claims)
}

pub(super) fn speed(lab: &Lab, curves: &Curves) -> Result<Report> {
    let mut claims = Vec::new();
    for (scored, result) in [(false, "ids"), (true, "scored")] {
        for (method, baseline) in Pipeline::PAIRS {
            let paper = if scored { "" } else { "1.4 to 3.8, rising with k; 1 at k = 100" };
            let subject = format!("Speed of {method} over {baseline}, {result}");
            claims.push(Claim::new(subject, paper, curves.speedups(method, baseline, scored)));
        }
        let speedups = curves.speedups(Pipeline::Auto, Pipeline::RabitqHeap, scored);
        claims.push(Claim::new(format!("Speed of auto over rabitq-heap, {result}"), "", speedups));
    }
    for method in Pipeline::MAIN.into_iter().chain([Pipeline::Flat, Pipeline::BruteForce]) {
        let times = by_k(&curves.tuned, method, false, |point| point.ms);
        claims.push(Claim::new(format!("Milliseconds of {method}, ids"), "", times));
    }
    for (subject, pick) in [("Lowest", f64::min as fn(f64, f64) -> f64), ("Highest", f64::max)] {
        let compared = |k| {
            let at_k = curves.tuned.iter().filter(move |point| point.setting.k == k);
            at_k.filter(|point| Pipeline::MAIN.contains(&point.setting.method)).map(|point| point.recall)
        };
        let recalls = lab.ks().into_iter().map(|k| (k, compared(k).fold(f64::NAN, pick))).collect();
        claims.push(Claim::new(format!("{subject} recall in these ratios"), "0.95", recalls));
    }
    speed_report(lab, curves, claims)
}

pub(super) fn hnsw(lab: &Lab, curves: &Curves) -> Result<Report> {
    let rows = lab.data.rows;
    let recalls = by_k(&curves.tuned, Pipeline::Hnsw, false, |point| point.recall);
    let mut claims = vec![Claim::new(format!("Recall of hnsw, {rows} rows"), "", recalls)];
    for (method, paper) in [(Pipeline::Greedy, "rises with k"), (Pipeline::Auto, "")] {
        let speedups = curves.speedups(method, Pipeline::Hnsw, false);
        claims.push(Claim::new(format!("Speed of {method} over hnsw, {rows} rows"), paper, speedups));
    }
    speed_report(lab, curves, claims)
}

pub(super) fn error(lab: &Lab, curves: &Curves) -> Result<Report> {
    let percent = |point: &Point| 100.0 * point.relative_error;
    let mut points = curves.lines();
    points.retain(|point| !matches!(point.setting.method, Pipeline::Minimal | Pipeline::BruteForce));
    let claim = |(method, _)| {
        let subject = format!("Relative error of {method} at recall {TARGET}, %");
        Claim::new(subject, "0.3 at recall 0.89, 0.01 at 0.98", by_k(&curves.tuned, method, false, percent))
    };
    let panels = panels(lab, &points, &Axis::log("relative error, %"), percent);
    Report::new(lab, &points, panels, Pipeline::PAIRS.map(claim).into())
}
