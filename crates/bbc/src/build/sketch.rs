//! Sketching lists from the rows that they hold.

use bbc_quant::internal::{Encoder, sketch};
use rayon::prelude::*;

use crate::memory::Access;
use crate::threads::Workers;
use crate::{Index, Result};

/// A longer list is sketched from this many of its rows.
const MOST_ROWS: usize = 768;

impl Index {
    pub(crate) fn sketch_lists(&mut self, lists: &[usize], workers: &Workers) -> Result<()> {
        workers.progress.begin("sketching", lists.len());
        let (space, index) = (&self.space, &*self);
        let sketch_one = |encoder: &mut Encoder<'_>, &list: &usize| {
            let slots = index.slots_of(list);
            let count = slots.len().min(MOST_ROWS);
            let sampled: Vec<_> = (0..count).map(|at| slots[at * slots.len() / count]).collect();
            let mut rows = Vec::with_capacity(count * index.dim());
            index.read_vectors(&sampled, Access::Sequential, &mut rows);
            let centroid = (index.lists.centroid(list), index.lists.centre(list).values);
            let mut block = vec![0; space.codec.layout().block_bytes()];
            let spread = sketch(encoder, space.settings.measure(), rows, centroid, &mut block);
            workers.progress.advance(1).map(|()| (spread, block))
        };
        let scratch = || Encoder::new(&space.codec);
        let sketches: Vec<_> =
            workers.run(|| lists.par_iter().map_init(scratch, sketch_one).collect::<Result<_>>())?;
        for (&list, (spread, block)) in lists.iter().zip(sketches) {
            self.lists.set_sketch(list, spread, &block);
            self.lists[list].changes = 0;
        }
        Ok(())
    }
}
