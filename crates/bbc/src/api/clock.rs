//! The time of each stage of a query, for benchmarks.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Stage {
    Route,
    Pilot,
    Scan,
    Collect,
    Rerank,
    Order,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StageTimes {
    /// When the last stage ended; `None` if the query is not being timed.
    since: Option<Instant>,
    times: [Duration; 6],
}

impl StageTimes {
    pub(crate) fn start(timed: bool) -> Self {
        Self { since: timed.then(Instant::now), times: Default::default() }
    }

    /// Counts the time since the last call as spent on `stage`.
    #[inline]
    pub(crate) fn lap(&mut self, stage: Stage) {
        if let Some(since) = &mut self.since {
            let now = Instant::now();
            self.times[stage as usize] += now - std::mem::replace(since, now);
        }
    }

    pub(crate) fn named(&self) -> [(&'static str, Duration); 6] {
        std::array::from_fn(|at| {
            (["route", "pilot", "scan", "collect", "rerank", "order"][at], self.times[at])
        })
    }
}
