//! Reading an index of rows. Its columns are used as they are.

use bbc_ivf::internal::ListId;
use bbc_quant::internal::{Codec, CodecParts, Moments};
use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Column, Encoding, ListRecord, RowStore, Run, Section, Segment, SlotSet, names};

use super::open::{Opened, all_finite, misfit, unknown};
use crate::api::{Error, Result, Store};
use crate::data::{Data, IdLookup, List, Lists, SavedRows, SavedSlots, Space};
use crate::recall::Calibration;

const MAX_SLOTS: usize = u32::MAX as usize;

pub(crate) fn read(mut file: Opened) -> Result<Data> {
    if file.holds_documents() {
        return Err(Error::format("this is an index of documents; open it as a DocumentIndex"));
    }
    let space = file.space()?;
    let (mut lists, calibration) = (file.lists(&space)?, file.calibration(&space)?);
    let first_rows: Vec<_> = lists.iter().map(|list| list.slot_count() as u32).collect();
    let saved = file.add_later_runs(&mut lists)?;
    let (segments, sizes) =
        (file.segments(&space, &saved)?, Vec::from_iter(saved.iter().map(SavedSlots::rows)));
    let live = match file.header().section(names::REMOVED).is_ok_and(|removed| removed.bytes > 0) {
        true => lists.slot_set(file.live_masks(&sizes)?),
        false => SlotSet::counted(
            file.live_masks(&sizes)?,
            lists.iter().map(|list| list.slot_count() as u32).collect(),
        ),
    };
    if live.len() != file.header().rows as usize {
        return Err(misfit(names::LISTS));
    }
    let rows = RowStore::new(file.image.clone(), space.widths(), &segments[0], &segments[1..]);
    let data = Data::new(space, lists, (rows, live), file.history());
    Ok(Data {
        text_ids: file.text_ids(&sizes)?,
        id_lookup: file.id_lookup(&sizes)?,
        calibration,
        spill_directory: file.spill_directory.take(),
        own_file: file.into_own_file(SavedRows { first_rows, segments: saved }),
        ..data
    })
}

impl Opened {
    /// That of segments with so many rows each.
    pub(super) fn id_lookup(&self, segments: &[usize]) -> Result<IdLookup> {
        let (lookups, mut end) = (self.lookups(names::ID_LOOKUP, segments)?, 0_usize);
        let firsts = segments.iter().map(|rows| {
            end = end.next_multiple_of(BLOCK_ROWS) + rows;
            (end - rows) as u32
        });
        Ok(if lookups.is_empty() {
            IdLookup::default()
        } else {
            IdLookup::of_segments(firsts.zip(lookups).collect())
        })
    }

    fn space(&self) -> Result<Space> {
        let (header, settings) = (self.header(), self.settings()?);
        let named = Encoding::NAMES.into_iter().find(|(_, name)| *name == header.encoding);
        let (encoding, _) = named.ok_or_else(|| unknown(&header.encoding))?;
        let shares = [header.spread, header.fine_share];
        if (encoding == Encoding::Residual) != (settings.store == Store::None)
            || settings.store == Store::FourBit
            || !all_finite(&shares)
        {
            return Err(Error::damaged("its header contradicts itself"));
        }
        let parts = CodecParts {
            rotation: self.floats(names::ROTATION, None)?.to_vec(),
            codebook: self.floats(names::CODEBOOK, None)?.to_vec(),
            fine_steps: self.floats(names::FINE_STEPS, None)?.to_vec(),
            spread: header.spread,
            fine_share: header.fine_share,
        };
        let codec = Codec::from_parts(settings.dim, parts).ok_or_else(|| misfit(names::CODEBOOK))?;
        let origin = self.floats(names::ORIGIN, Some(settings.dim))?.to_vec();
        Ok(Space { settings, encoding, origin, codec, has_fine_codes: header.has_fine_codes })
    }

    fn lists(&self, space: &Space) -> Result<Lists> {
        let records: &[ListRecord] = self.table(names::LISTS, None)?;
        let rows: u64 = records.iter().map(|record| u64::from(record.rows)).sum();
        if records.is_empty()
            || rows > MAX_SLOTS as u64
            || !records.iter().all(|record| all_finite(&record.moments))
        {
            return Err(misfit(names::LISTS));
        }
        let (dim, rotated_dim, sketch_bytes) =
            (space.settings.dim, space.rotated_dim(), space.codec.layout().block_bytes());
        self.floats(names::CENTROIDS, Some(records.len() * dim))?;
        self.floats(names::ROTATED_CENTROIDS, Some(records.len() * rotated_dim))?;
        self.table::<u8>(names::SKETCHES, Some(records.len() * sketch_bytes))?;
        let centroids = self.in_place(names::CENTROIDS)?;
        let (rotated, sketches) = (self.in_place(names::ROTATED_CENTROIDS)?, self.in_place(names::SKETCHES)?);
        let list = |record: &ListRecord| {
            let ListRecord {
                own_table, centred_rows, changes, moments: [mean, deviation, radius, rest], ..
            } = *record;
            (
                List { per_list_lut: own_table != 0, centred_rows, changes, ..List::default() },
                Moments { mean, deviation, radius, rest },
            )
        };
        let mut lists = Lists::of_tables(space, records.iter().map(list), (centroids, rotated, sketches));
        lists.pack(records.iter().map(|record| record.rows));
        Ok(lists)
    }

    /// Gives `lists` their slots in the later segments, and returns the slots of all segments.
    fn add_later_runs(&self, lists: &mut Lists) -> Result<Vec<SavedSlots>> {
        let mut end: usize = lists.iter().map(List::slot_count).sum();
        let mut saved = vec![SavedSlots { slots: Vec::from_iter(Some(0..end as u32)), runs: lists.len() }];
        for section in self.header().sections(names::RUNS) {
            let (runs, start): (&[Run], _) = (self.values(section, None)?, end.next_multiple_of(BLOCK_ROWS));
            end = start;
            for &Run { list, rows } in runs {
                if list as usize >= lists.len() || end + rows as usize > MAX_SLOTS {
                    return Err(misfit(names::RUNS));
                }
                lists.extend(ListId(list), end as u32..end as u32 + rows);
                end += rows as usize;
            }
            saved
                .push(SavedSlots { slots: Vec::from_iter(Some(start as u32..end as u32)), runs: runs.len() });
        }
        Ok(saved)
    }

    fn segments(&self, space: &Space, saved: &[SavedSlots]) -> Result<Vec<Segment>> {
        let segment = |saved: &SavedSlots| Segment {
            ranges: space.widths().ranges(saved.rows(), 0),
            rows: saved.rows(),
        };
        let mut segments: Vec<_> = saved.iter().map(segment).collect();
        for column in Column::ALL {
            let name = names::of_column(column);
            let mut sections = self.header().sections(name).map(Section::range);
            for range in segments.iter_mut().map(|segment| &mut segment.ranges[column as usize]) {
                *range =
                    sections.next().filter(|found| found.len() == range.len()).ok_or_else(|| misfit(name))?;
            }
        }
        Ok(segments)
    }

    fn calibration(&self, space: &Space) -> Result<Calibration> {
        let has_ratios = self.header().section(names::CALIBRATION).is_ok();
        let ratios = if has_ratios { self.floats(names::CALIBRATION, None)? } else { &[] };
        let queries = self.floats(names::QUERIES, None)?;
        if !queries.len().is_multiple_of(space.settings.dim) {
            return Err(misfit(names::QUERIES));
        }
        Calibration::from_floats(ratios, queries.into()).ok_or_else(|| misfit(names::CALIBRATION))
    }
}
