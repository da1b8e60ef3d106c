//! The arithmetic of recall: what the search parameters mean, and which of them a target needs.

mod calibration;
mod params;

pub(crate) use calibration::{Calibration, GRID_POINTS, Level, params_at};
pub(crate) use params::SearchParams;
