//! How far each seed has to be searched, going by the seeds so far.
//!
//! The distinct rows within a level grow like seeds^α. By Good and Turing's argument, α is the share of those rows that
//! only one seed has found. A forecast decides only the speed.

/// α falls as seeds are added, so it is divided by 1 + so much for each e-fold growth that is still to come.
const DAMPING: f64 = 0.15;
/// A level is chosen with a reserve, since going a little too far is much cheaper than searching again: this share of the
/// wanted rows, and so many standard errors.
const RESERVE: f64 = 0.06;
const RESERVE_ERRORS: f64 = 2.0;

/// A sample of the rows, up to a level that all seeds so far have reached.
#[derive(Debug, Default)]
pub(super) struct Census {
    /// The rising levels at which a row is found by its first seed.
    pub(super) firsts: Vec<u32>,
    /// The same for its second.
    pub(super) seconds: Vec<u32>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Forecast {
    /// The lowest level that will very likely do.
    Level(u32),
    /// There is none. The last level is expected to give this share of the wanted rows.
    Share(f64),
}

impl Census {
    /// Where `growth` times as many seeds will have `wanted` sampled rows. Other seeds than these might have found more or
    /// fewer rows, with this relative `variance`.
    pub(super) fn forecast(&self, (growth, variance): (f64, f64), wanted: f64) -> Forecast {
        let (mut rows, mut share) = (0.0, 0.0);
        for equal in self.firsts.chunk_by(u32::eq) {
            rows += equal.len() as f64;
            let alpha = 1.0 - self.seconds.partition_point(|&level| level <= equal[0]) as f64 / rows;
            share = rows * growth.powf(alpha / (1.0 + DAMPING * growth.ln())) / wanted;
            if share >= 1.0 + RESERVE + RESERVE_ERRORS * (variance + 1.0 / rows).sqrt() {
                return Forecast::Level(equal[0]);
            }
        }
        Forecast::Share(share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_that_overlap_or_vary_go_deeper() {
        let firsts: Vec<_> = (0..10_000).map(|row| row / 100).collect();
        let apart = Census { firsts: firsts.clone(), seconds: Vec::new() };
        let equal = Census { firsts: firsts.clone(), seconds: firsts };
        // Without damping and reserves, the levels would be 24, 49 and 49.
        assert_eq!(apart.forecast((2.0, 0.0), 5_000.0), Forecast::Level(29));
        assert_eq!(equal.forecast((2.0, 0.0), 5_000.0), Forecast::Level(54));
        assert_eq!(equal.forecast((2.0, 0.01), 5_000.0), Forecast::Level(63));
        assert_eq!(equal.forecast((2.0, 0.0), 20_000.0), Forecast::Share(0.5));
    }
}
