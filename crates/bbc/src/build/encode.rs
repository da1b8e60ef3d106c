//! Encoding rows straight into their slots, in parallel.

use bbc_quant::internal::{Encoder, encode_bytes};

use bbc_simd::internal::BLOCK_ROWS;

use crate::encoding::Encoding;
use crate::lists::Lists;
use crate::rows::{Column, RowsMut};
use crate::space::Space;

/// So many rows are not worth sharing out further.
const ROWS_PER_TASK: usize = 128;

/// Where one row of a batch goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Job {
    pub(crate) slot: u32,
    pub(crate) list: u32,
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
    pub(crate) fn encode(&self, mut jobs: Vec<Job>, out: &mut RowsMut<'_>) {
        jobs.sort_unstable_by_key(|job| job.slot);
        self.share_out(&jobs, out);
    }

    /// Halves the jobs between two blocks, so that no two threads write to one.
    fn share_out(&self, jobs: &[Job], out: &mut RowsMut<'_>) {
        if jobs.len() <= ROWS_PER_TASK {
            return self.write(jobs, out);
        }
        let middle = jobs[jobs.len() / 2].slot / BLOCK_ROWS as u32 * BLOCK_ROWS as u32;
        let (before, after) = jobs.split_at(jobs.partition_point(|job| job.slot < middle));
        let (mut out_before, mut out_after) = out.split_at_block_of(middle);
        rayon::join(|| self.share_out(before, &mut out_before), || self.share_out(after, &mut out_after));
    }

    fn write(&self, jobs: &[Job], out: &mut RowsMut<'_>) {
        let Space { settings, codec, encoding, .. } = self.space;
        let (mut encoder, mut residual) = (Encoder::new(codec), Vec::new());
        let mut codes = vec![0; codec.layout().row_bytes()];
        for &Job { slot, list, row } in jobs {
            let (vector, centre) =
                (&self.rows[row * settings.dim..][..settings.dim], self.lists.centre(list as usize));
            codec.rotation().apply(vector, self.lists.centroid(list as usize), &mut residual);
            encoder.encode(settings.measure(), &residual, centre, &mut codes, out.cell(Column::Fine, slot));
            out.put_codes(slot, &codes);
            match encoding {
                Encoding::Residual => encode_bytes(
                    codec.rotation(),
                    settings.dim,
                    &residual,
                    list,
                    out.cell(Column::Vectors, slot),
                ),
                _ => encoding.write(vector, out.cell(Column::Vectors, slot)),
            }
            out.cell(Column::Ids, slot).copy_from_slice(&self.ids[row].to_le_bytes());
        }
    }
}
