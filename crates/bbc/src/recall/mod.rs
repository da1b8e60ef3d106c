//! The arithmetic of recall: how the misses that a target allows are spent, and what calibration changes about that.

mod budget;
mod calibration;

pub(crate) use budget::Budget;
pub(crate) use calibration::{Calibration, Level, MEASURED_MISSES};
