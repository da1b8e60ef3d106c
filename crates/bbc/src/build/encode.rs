//! Encoding rows straight into their slots, in parallel.

use bbc_ivf::internal::ListId;
use bbc_quant::internal::{Encoder, encode_bytes};
use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Column, Encoding, RowsMut, Slot};

use crate::data::{Lists, Space};

/// So many rows are not worth sharing out further.
const ROWS_PER_TASK: usize = 128;

/// Where one row of a batch goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    pub(crate) slot: Slot,
    pub(crate) list: ListId,
    pub(crate) row: usize,
}

/// Prepared rows with their ids.
pub(crate) struct Batch<'a> {
    pub(crate) space: &'a Space,
    pub(crate) lists: &'a Lists,
    pub(crate) rows: &'a [f32],
    pub(crate) ids: &'a [i64],
}

impl Batch<'_> {
    pub(crate) fn encode(&self, mut placements: Vec<Placement>, out: &mut RowsMut<'_>) {
        placements.sort_unstable_by_key(|placement| placement.slot);
        self.share_out(&placements, out);
    }

    /// Halves the placements between two blocks, so that no two threads write to one.
    fn share_out(&self, placements: &[Placement], out: &mut RowsMut<'_>) {
        if placements.len() <= ROWS_PER_TASK {
            return self.write(placements, out);
        }
        let middle = Slot(placements[placements.len() / 2].slot.0 / BLOCK_ROWS as u32 * BLOCK_ROWS as u32);
        let (before, after) =
            placements.split_at(placements.partition_point(|placement| placement.slot < middle));
        let (mut out_before, mut out_after) = out.split_at_block_of(middle);
        rayon::join(|| self.share_out(before, &mut out_before), || self.share_out(after, &mut out_after));
    }

    fn write(&self, placements: &[Placement], out: &mut RowsMut<'_>) {
        let Space { settings, codec, encoding, .. } = self.space;
        let (mut encoder, mut residual) = (Encoder::new(codec), Vec::new());
        let mut codes = vec![0; codec.layout().row_bytes()];
        for &Placement { slot, list, row } in placements {
            let (vector, centre) =
                (&self.rows[row * settings.dim..][..settings.dim], self.lists.centre(list));
            codec.rotation().apply(vector, self.lists.centroid(list), &mut residual);
            encoder.encode(settings.measure(), &residual, centre, &mut codes, out.row(Column::Fine, slot));
            out.put_codes(slot, &codes);
            match encoding {
                Encoding::Residual => encode_bytes(
                    codec.rotation(),
                    settings.dim,
                    &residual,
                    list.0,
                    out.row(Column::Vectors, slot),
                ),
                _ => encoding.write(vector, out.row(Column::Vectors, slot)),
            }
            out.row(Column::Ids, slot).copy_from_slice(&self.ids[row].to_le_bytes());
        }
    }
}
