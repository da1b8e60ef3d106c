//! Sketching lists from the rows that they hold.

use bbc_ivf::internal::ListId;
use bbc_quant::internal::{Encoder, sketch};
use bbc_storage::internal::Access;
use rayon::prelude::*;

use crate::api::Result;
use crate::data::Data;
use crate::threads::Workers;

/// A longer list is sketched from this many of its rows.
const MAX_ROWS: usize = 768;

pub(crate) fn sketch_lists(data: &mut Data, lists: &[ListId], workers: &Workers) -> Result<()> {
    workers.progress.begin("sketching", lists.len());
    let space = &data.space;
    let sketch_one = |encoder: &mut Encoder<'_>, &list: &ListId| {
        let slots = data.slots_of(list);
        let count = slots.len().min(MAX_ROWS);
        let sampled: Vec<_> = (0..count).map(|at| slots[at * slots.len() / count]).collect();
        let mut rows = Vec::with_capacity(count * data.dim());
        data.read_vectors(&sampled, Access::Sequential, &mut rows);
        let centroid = (data.lists.centroid(list), data.lists.centre(list).values);
        let mut block = vec![0; space.codec.layout().block_bytes()];
        let moments = sketch(encoder, space.settings.measure(), rows, centroid, &mut block);
        workers.progress.advance(1).map(|()| (moments, block))
    };
    let scratch = || Encoder::new(&space.codec);
    let sketches: Vec<_> =
        workers.run(|| lists.par_iter().map_init(scratch, sketch_one).collect::<Result<_>>())?;
    for (&list, (moments, block)) in lists.iter().zip(sketches) {
        data.lists.set_sketch(list, moments, &block);
        data.lists[list].changes = 0;
    }
    Ok(())
}
