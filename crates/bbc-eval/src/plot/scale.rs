//! A linear or logarithmic axis that fits its data and has round ticks.

use std::ops::Range;

use indicatif::HumanCount;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use plotters::coord::types::RangedCoordf64;

/// The share of the data's span that is left free at each end.
const MARGIN: f64 = 0.06;

#[derive(Clone)]
pub(super) struct Scale {
    log: bool,
    range: Range<f64>,
}

impl Scale {
    /// `values` must be finite, and above zero if `log`.
    pub(super) fn around(values: impl Iterator<Item = f64>, log: bool) -> Self {
        let positions = values.map(|value| if log { value.log10() } else { value });
        let (low, high) =
            positions.map(|at| (at, at)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((0.0, 1.0));
        let is_one_point = high - low <= 1e-9 * high.abs();
        let margin = MARGIN * if is_one_point { high.abs().max(1.0) } else { high - low };
        let value = |at: f64| if log { 10_f64.powf(at) } else { at };
        Self { log, range: value(low - margin)..value(high + margin) }
    }

    /// The given multiples of each power of ten in the range.
    fn decade_ticks(&self, multiples: &[f64]) -> Vec<f64> {
        let powers = self.range.start.log10().floor() as i32..=self.range.end.log10().ceil() as i32;
        let ticks = powers.flat_map(|power| multiples.iter().map(move |times| times * 10_f64.powi(power)));
        ticks.filter(|tick| self.range.contains(tick)).collect()
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let at = |value: f64| if self.log { value.ln() } else { value };
        let share = (at(*value) - at(self.range.start)) / (at(self.range.end) - at(self.range.start));
        first + (share * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let max_ticks = hint.max_num_points();
        if max_ticks == 0 {
            return Vec::new();
        }
        if self.log {
            let fine = self.decade_ticks(&[1.0, 2.0, 5.0]);
            if fine.len() > max_ticks {
                let coarse = self.decade_ticks(&[1.0]);
                return coarse.iter().copied().step_by(coarse.len().div_ceil(max_ticks).max(1)).collect();
            } else if fine.len() >= 3 {
                return fine;
            }
        }
        RangedCoordf64::from(self.range.clone()).key_points(hint)
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format(value: &f64) -> String {
        // Six digits drop the rounding that computing a tick leaves, and adding zero the sign of −0.
        let value = format!("{value:.5e}").parse().unwrap_or(*value) + 0.0;
        match value.abs() {
            size if size >= 1e9 || (size > 0.0 && size < 1e-4) => format!("{value:e}"),
            _ if value >= 1e3 && value.fract() == 0.0 => HumanCount(value as u64).to_string(),
            _ => value.to_string(),
        }
    }
}
