//! One query's closed loop: after each round it measures what is missing, and says what to read next.
//!
//! The *coarse* rounds go by scanned estimates, until the threshold is nearly final. The band around it is then
//! refined, which shows which rows are hits. From there on, each *fine* round is refined at once. Neighbours are missed
//! in lists that are not probed (`lists`) and among rows that are rejected (`cuts`).
//!
//! `docs/algorithm.md` has the formulas. The constants were set by hand, over sweeps of k and the target on real
//! embeddings and descriptors, and on generated rows and queries of odd kinds.

mod cuts;
mod evidence;
mod goal;
mod lists;

use bbc_ivf::internal::{ProbePlanner, Routes};
use bbc_rerank::internal::LastSplit;
use bbc_simd::internal::Measure;
use cuts::Cuts;
pub(super) use evidence::{ControlScratch, Parts};
pub(super) use goal::Goal;
use lists::Lists;

use super::plan::{Probing, Request};
use super::query::Query;
use crate::api::Stage;

/// What the parts are to do for a query in the next round, beyond scanning its lists.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Step {
    /// What is dropped first.
    pub(super) discard: Discard,
    /// Whether the planner's sample is scanned, in place of the last one.
    pub(super) samples: bool,
    /// Whether the candidates are split before they are refined.
    pub(super) splits: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Discard {
    #[default]
    Nothing,
    LastRound,
    /// The refined estimates. The rows stay.
    Refinements,
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    Coarse,
    /// The band has been refined for the first time.
    Audit,
    Fine,
    #[default]
    Done,
}

#[derive(Debug, Default)]
pub(super) struct Control {
    pub(super) step: Step,
    pub(super) cuts: Cuts,
    lists: Lists,
    phase: Phase,
}

impl Control {
    /// Plans the first round.
    pub(super) fn start(
        &mut self,
        goal: &Goal<'_>,
        query: &Query,
        routes: Routes<'_>,
        scratch: &mut ControlScratch,
    ) {
        self.lists.start(goal, query, routes, scratch);
        (self.step, self.cuts, self.phase) = (Step::default(), Cuts::new(goal), Phase::Coarse);
    }

    pub(super) fn planner(&self) -> &ProbePlanner {
        &self.lists.planner
    }

    pub(super) fn is_coarse(&self) -> bool {
        self.phase == Phase::Coarse
    }

    pub(super) fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    /// Plans another coarse round, or the split.
    pub(super) fn after_coarse_round(
        &mut self,
        goal: &Goal<'_>,
        (query, parts): (&mut Query, impl Parts),
        scratch: &mut ControlScratch,
    ) {
        let threshold = goal.threshold(1.0, |k| scratch.kth(parts, k));
        query.stats.times.lap(Stage::Collect);
        if self.cuts.drop_wrong_guess(threshold) {
            self.step.discard = Discard::LastRound;
            return;
        }
        let surroundings = scratch.survey(parts, threshold);
        let (assessment, samples) = self.lists.plan_coarse_round(goal, (query, parts), threshold, scratch);
        let splits = self.planner().round().is_empty();
        if splits {
            self.cuts.plan_split(
                goal,
                scratch.surroundings(parts, threshold, 1.0),
                assessment,
                self.lists.recall,
            );
            self.phase = Phase::Audit;
        } else {
            self.cuts.plan_scan(goal, surroundings, self.lists.guess_next_threshold(goal, threshold));
        }
        self.step = Step { discard: Discard::Nothing, samples, splits };
    }

    /// Plans another fine round, or ends the query.
    pub(super) fn after_fine_round(
        &mut self,
        goal: &Goal<'_>,
        (query, parts): (&mut Query, impl Parts),
        scratch: &mut ControlScratch,
    ) {
        self.step = Step::default();
        self.lists.planner.pause();
        let (is_measured, is_audit) = (goal.probing == Probing::Measured, self.phase == Phase::Audit);
        if is_audit {
            self.lists.forget_threshold();
        }
        let mut assessment = (is_measured || goal.has_estimate())
            .then(|| self.lists.assess_refined(goal, (query, parts), self.cuts.loss, scratch));

        // With fixed lists, the margins answer for the best rows of those.
        let (threshold, found) = match assessment.filter(|_| is_measured) {
            Some(assessment) => (assessment.threshold, assessment.found),
            None => (goal.threshold(1.0, |k| scratch.kth(parts, k)), goal.depth() as f64),
        };
        if is_audit && self.cuts.distrusts_finer_codes(goal, (query, parts), threshold, scratch) {
            self.step.discard = Discard::Refinements;
            return;
        }
        if !self.cuts.audit(goal, parts, threshold, found) && is_audit {
            self.cuts.widen(goal.threshold(1.0, |k| scratch.kth(parts, k)));
            self.lists.begin_again();
            self.step = Step { discard: Discard::Everything, samples: false, splits: true };
            return;
        }

        self.phase = Phase::Fine;
        if let Some(assessment) = &mut assessment {
            assessment.margin_loss = self.cuts.loss;
            self.step.samples = self.lists.plan_fine_round(goal, *assessment, scratch);
        }
        if !self.step.samples && self.planner().round().is_empty() {
            self.phase = Phase::Done;
            (query.stats.lists, query.stats.scanned) = self.planner().probed();
            let estimate = assessment.filter(|assessment| goal.can_measure(assessment.all()));
            query.stats.recall = estimate.map_or(f32::NAN, |assessment| assessment.recall() as f32);
        }
    }

    /// How the refined rows are to become the outcome.
    pub(super) fn last_split(
        &self,
        goal: &Goal<'_>,
        parts: impl Parts,
        scratch: &mut ControlScratch,
    ) -> LastSplit {
        let Request { data, target, output, .. } = *goal.request;
        LastSplit {
            threshold: scratch.kth(parts, target.k).min(target.radius),
            refined: self.cuts.refined,
            output,
            min_cost: if data.space.settings.measure() == Measure::SquaredDistance { 0.0 } else { f32::MIN },
        }
    }
}
