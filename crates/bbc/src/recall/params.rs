//! The two search parameters, and the budget and the margins that they stand for.
//!
//! The constants were chosen by hand, so that one step of either parameter about halves its misses on `tokens` and
//! `sift`. Calibration measures what they really give. They are part of format 1: see `recalls` in
//! `docs/index-format.md`.

use bbc_rerank::internal::Margins;

/// At probe level 0, a query has this many candidate lists times √(k + `K_OFFSET`), and twice as many each step.
const CANDIDATE_LISTS: f64 = 10.0;
const K_OFFSET: f64 = 50.0;
/// The odds of a forecast neighbour being in a probed list at probe level 0, and their growth in a step.
const PROBED_ODDS: f64 = 8.0;
const PROBED_ODDS_GROWTH: f64 = 4.0;

/// The margins at margin level 0. There are more rows beyond the threshold than within it, so more of them stray
/// to the near side than the other way, and accepting needs the wider margin.
const BASE_MARGINS: Margins = Margins { reject: 0.7, accept: 1.3, refined: 0.25 };
/// What a step adds to them. A normal tail halves in about 0.4 deviations.
const MARGIN_STEPS: Margins = Margins { reject: 0.42, accept: 0.42, refined: 0.45 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SearchParams {
    /// How many lists are probed.
    pub(crate) probe_level: f32,
    /// How wide the margins are.
    pub(crate) margin_level: f32,
}

impl SearchParams {
    /// Loses next to nothing at the margins, for when the caller fixes the lists.
    pub(crate) const GENEROUS: Self = Self { probe_level: 5.0, margin_level: 5.0 };

    /// How many of the nearest lists may be probed at all, for the top `k` of all rows.
    pub(crate) fn candidate_lists(self, k: f64) -> usize {
        (CANDIDATE_LISTS * (k + K_OFFSET).sqrt() * 2_f64.powf(self.probe_level.max(0.0).into())) as usize
    }

    /// The share of the forecast neighbours that may be left in lists that are not probed.
    pub(crate) fn missed_share(self) -> f64 {
        1.0 / (1.0 + PROBED_ODDS * PROBED_ODDS_GROWTH.powf(self.probe_level.into()))
    }

    pub(crate) fn margins(self) -> Margins {
        Margins {
            reject: BASE_MARGINS.reject + MARGIN_STEPS.reject * self.margin_level,
            accept: BASE_MARGINS.accept + MARGIN_STEPS.accept * self.margin_level,
            refined: (BASE_MARGINS.refined + MARGIN_STEPS.refined * self.margin_level).max(0.0),
        }
    }
}
