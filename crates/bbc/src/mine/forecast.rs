//! How far each seed has to be searched, going by the seeds so far.
//!
//! The distinct rows within a level grow like seeds^α, where α is 1 for seeds that share no row and 0 for equal ones.
//! Two censuses show α at each level. A forecast decides only the speed.

/// α falls as seeds are added, so only this share of it is counted on.
const DAMPING: f64 = 0.8;
/// The forecast aims at so many times the wanted rows: going a little too far is much cheaper than searching again.
const RESERVE: f64 = 1.05;

/// The rising levels of a fixed sample of the rows, after so many seeds.
#[derive(Debug, Default)]
pub(super) struct Census {
    pub(super) seeds: usize,
    pub(super) levels: Vec<u32>,
}

/// The lowest level within which `all_seeds` are likely to have `wanted` sampled rows, if the censuses show one.
pub(super) fn final_level([before, now]: [&Census; 2], all_seeds: usize, wanted: f64) -> Option<u32> {
    let (past_growth, growth) = (now.seeds as f64 / before.seeds as f64, all_seeds as f64 / now.seeds as f64);
    let mut rows = 0.0;
    let is_enough = |equal: &&[u32]| {
        rows += equal.len() as f64;
        let rows_before = before.levels.partition_point(|&level| level <= equal[0]) as f64;
        let alpha =
            if rows_before > 0.0 { (rows / rows_before).log(past_growth).clamp(0.0, 1.0) } else { 1.0 };
        rows * growth.powf(DAMPING * alpha) >= RESERVE * wanted
    };
    now.levels.chunk_by(u32::eq).find(is_enough).map(|equal| equal[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_that_overlap_go_deeper() {
        let census = |seeds, rows_per_level: u32| Census {
            seeds,
            levels: (0..1000).map(|row| row / rows_per_level).collect(),
        };
        // A hundred seeds without a common row need the first ten levels.
        assert_eq!(final_level([&census(25, 25), &census(50, 50)], 100, 1000.0), Some(12));
        assert_eq!(final_level([&census(25, 1), &census(50, 1)], 100, 500.0), Some(524));
        assert_eq!(final_level([&census(25, 1), &census(50, 1)], 100, 1000.0), None);
    }
}
