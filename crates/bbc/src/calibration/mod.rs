//! What recall each effort gives at each k, and from that, the effort for a recall target.

mod measure;
mod trial;

use crate::search::Effort;

/// The recall is measured on this many rungs of a ladder of efforts.
const RUNGS: usize = 8;
/// A target below the recall of the first rung gets at least this one.
const LOWEST_RUNG: f64 = -0.5;

/// The effort on a rung of the ladder. `lead` shifts work from probing to the bands.
fn effort_on(rung: f32, lead: f32) -> Effort {
    let probing = 1.4 * rung - 1.5;
    Effort { probing, band: (lead + 0.75 * probing).max(-1.0) }
}

/// The recalls at one k.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Level {
    k: f32,
    /// The lead at which probing and the bands share the misses most cheaply.
    lead: f32,
    /// The share of the true top k that each rung misses, rounded up for the luck of the sample. It never rises.
    misses: [f32; RUNGS],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Calibration {
    /// By rising k. An index that is too small to need any is searched exactly.
    levels: Vec<Level>,
    /// The queries that the caller gave, kept for when the rows have changed; none to use the rows themselves.
    pub(crate) queries: Vec<f32>,
}

impl Calibration {
    pub(crate) fn to_floats(&self) -> Vec<f32> {
        bytemuck::cast_slice(&self.levels).to_vec()
    }

    pub(crate) fn from_floats(levels: &[f32], queries: Vec<f32>) -> Option<Self> {
        let levels: &[Level] = bytemuck::try_cast_slice(levels).ok()?;
        let is_sound = |level: &Level| {
            level.k >= 1.0
                && level.lead.abs() <= RUNGS as f32
                && level.misses.iter().all(|&misses| misses > 0.0)
        };
        (levels.iter().all(is_sound) && levels.is_sorted_by(|a, b| a.k < b.k))
            .then(|| Self { levels: levels.to_vec(), queries })
    }

    /// The least effort that reaches `recall` for every k from `least_k` to `most_k`; `None` if only exact
    /// search does.
    pub(crate) fn effort(&self, least_k: f64, most_k: f64, recall: f64) -> Option<Effort> {
        let between =
            self.levels.iter().map(|level| f64::from(level.k)).filter(|k| (least_k..most_k).contains(k));
        let mut ks = [least_k, most_k].into_iter().chain(between);
        let first = self.effort_at(ks.next()?, 1.0 - recall)?;
        ks.try_fold(first, |most, k| {
            let Effort { probing, band } = self.effort_at(k, 1.0 - recall)?;
            Some(Effort { probing: most.probing.max(probing), band: most.band.max(band) })
        })
    }

    /// Interpolates between the two levels around `k`. Beyond the last level, that one's effort holds.
    fn effort_at(&self, k: f64, misses: f64) -> Option<Effort> {
        let after = self.levels.partition_point(|level| f64::from(level.k) < k);
        let upper = self.levels.get(after).or(self.levels.last())?;
        let lower = &self.levels[after.saturating_sub(1)];
        let (lower_k, upper_k) = (f64::from(lower.k), f64::from(upper.k));
        let share = if upper_k > lower_k { (k / lower_k).ln() / (upper_k / lower_k).ln() } else { 0.0 };
        let mix = |lower: f64, upper: f64| (lower * (1.0 - share) + upper * share) as f32;
        Some(effort_on(
            mix(lower.rung(misses)?, upper.rung(misses)?),
            mix(lower.lead.into(), upper.lead.into()),
        ))
    }
}

impl Level {
    /// The rung that misses only this share.
    fn rung(&self, misses: f64) -> Option<f64> {
        let enough = self.misses.iter().position(|&measured| f64::from(measured) <= misses)?;
        let (before, after) =
            (f64::from(self.misses[enough.max(1) - 1]), f64::from(self.misses[enough.max(1)]));
        if enough == 0 {
            // Nothing is measured below the first rung, so there misses are taken to rise at least fourfold a step.
            return Some(((before / misses).ln() / (before / after).max(4.0).ln()).max(LOWEST_RUNG));
        }
        // Between two rungs, many misses fall about in a straight line, and few nearly geometrically.
        let curve = |misses: f64| misses.powf((before / 0.15).clamp(0.5, 1.0));
        Some(enough as f64 - 1.0 + (curve(before) - curve(misses)) / (curve(before) - curve(after)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn efforts_are_interpolated_and_give_way_to_exact_search() {
        let level = |k, first: f32| Level {
            k,
            lead: 1.0,
            misses: std::array::from_fn(|effort| first / (1 << effort) as f32),
        };
        let calibration =
            Calibration { levels: vec![level(10.0, 0.4), level(1000.0, 0.2)], queries: Vec::new() };
        let effort = |least, most, recall| {
            calibration
                .effort(least, most, recall)
                .map(|effort| ((effort.probing + 1.5) / 1.4 * 100.0).round())
        };
        assert_eq!(
            [1.0, 10.0, 100.0, 1e6].map(|k| effort(k, k, 0.95)),
            [300.0, 300.0, 250.0, 200.0].map(Some)
        );
        assert_eq!([effort(5.0, 1e6, 0.95), effort(1e3, 1e3, 0.01)], [Some(300.0), Some(-50.0)]);
        assert_eq!([effort(10.0, 10.0, 0.999), effort(10.0, 10.0, 1.0)], [None, None]);
        assert!(Calibration::default().effort(10.0, 10.0, 0.5).is_none());
    }
}
