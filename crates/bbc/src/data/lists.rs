//! The lists: their slots, their centroids, and what routing knows about them.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bbc_ivf::internal::ListId;
use bbc_ivf::{Assigner, Router};
use bbc_quant::internal::{Centre, Moments, Sketches};
use bbc_simd::Simd;
use bbc_simd::internal::{Measure, Rows, prefetch_value};
use bbc_storage::internal::{InPlace, Slot, SlotSet};
use smallvec::{SmallVec, smallvec};

use super::space::Space;

/// A list this many radii from the origin is scanned with a LUT of its own: the shared LUT's rounding
/// would add a sixth to the error of its estimates.
const PER_LIST_LUT_RADII: f32 = 12.0;
/// A list this many radii from the origin is routed with floats, since bytes would blur it.
const EXACT_ROUTING_RADII: f32 = 5.0;
/// Norms count as even while no list's mean squared norm is more than so many times the mean of all.
const MAX_EVEN_SQUARED_NORM: f64 = 1.25;

#[derive(Clone, Debug, Default)]
pub(crate) struct List {
    /// The runs of slots that were given to rows, in order. A built or opened list has one.
    pub(crate) extents: SmallVec<[Range<u32>; 2]>,
    /// Slots that are set aside for the next rows.
    pub(crate) spare: Range<u32>,
    pub(crate) per_list_lut: bool,
    /// The rows that the centroid was made for.
    pub(crate) centred_rows: u32,
    /// The rows added or removed since the list was last sketched. One that lies far out counts for several.
    pub(crate) changes: u32,
}

impl List {
    /// A list without slots yet, for `rows` rows at about `radius` from `centroid`.
    pub(crate) fn new(space: &Space, centroid: &[f32], radius: f32, rows: usize) -> Self {
        let per_list_lut =
            Simd::default().squared_distance(centroid, &space.origin).sqrt() > PER_LIST_LUT_RADII * radius;
        Self { per_list_lut, centred_rows: rows as u32, ..Self::default() }
    }

    pub(crate) fn slot_count(&self) -> usize {
        self.extents.iter().map(Range::len).sum()
    }
}

#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub(crate) struct CacheLine([u8; 64]);

/// There is always at least one list. Clones share what is large until they change it.
#[derive(Clone, Debug)]
pub(crate) struct Lists {
    lists: Vec<List>,
    dim: usize,
    centroids: InPlace<f32>,
    rotated_dim: usize,
    /// The centroids, less the origin and rotated.
    rotated: InPlace<f32>,
    /// Their squared norms.
    centre_squared: Vec<f32>,
    moments: Vec<Moments>,
    sketch_bytes: usize,
    sketches: InPlace<CacheLine>,
    router: OnceLock<Arc<Router>>,
    routing: OnceLock<Routing>,
    assigner: OnceLock<Arc<Assigner>>,
    /// Where each extent starts, rising, and its list.
    starts: OnceLock<Arc<[(u32, ListId)]>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Routing {
    /// The lists whose costs the router is too coarse for.
    pub(crate) tight: Vec<ListId>,
    /// Whether the rows of some lists are much longer than those of others. Under inner products, a list may then hold
    /// neighbours wherever its centroid lies.
    pub(crate) has_uneven_norms: bool,
}

impl Lists {
    /// No lists yet, and room for `count`.
    pub(crate) fn with_capacity(space: &Space, count: usize) -> Self {
        let sketch_bytes = space.codec.layout().block_bytes();
        Self {
            lists: Vec::new(),
            dim: space.settings.dim,
            centroids: Vec::with_capacity(count * space.settings.dim).into(),
            rotated_dim: space.rotated_dim(),
            rotated: Vec::with_capacity(count * space.rotated_dim()).into(),
            centre_squared: Vec::new(),
            moments: Vec::new(),
            sketch_bytes,
            sketches: Vec::with_capacity(count * sketch_bytes / size_of::<CacheLine>()).into(),
            router: OnceLock::new(),
            routing: OnceLock::new(),
            assigner: OnceLock::new(),
            starts: OnceLock::new(),
        }
    }

    /// Lists with their moments, and the centroids, rotated centroids and sketches of all.
    pub(crate) fn of_tables(
        space: &Space,
        lists: impl Iterator<Item = (List, Moments)>,
        (centroids, rotated, sketches): (InPlace<f32>, InPlace<f32>, InPlace<CacheLine>),
    ) -> Self {
        let (lists, moments) = lists.unzip();
        let centre_squared = rotated
            .chunks_exact(space.rotated_dim())
            .map(|centre| Simd::default().dot(centre, centre))
            .collect();
        Self { lists, moments, centroids, rotated, centre_squared, sketches, ..Self::with_capacity(space, 0) }
    }

    /// Whether the centroids and sketches are still those of the file that was opened.
    pub(crate) fn are_as_read(&self) -> bool {
        self.centroids.is_stored() && self.sketches.is_stored()
    }

    /// Copies what lies in the opened image, so that it can be freed once the rows have left it.
    pub(crate) fn leave_image(&mut self) {
        self.centroids.make_mut();
        self.rotated.make_mut();
        self.sketches.make_mut();
    }

    /// Replaces list `id`, or appends one if that is the next number. It has yet to be sketched.
    pub(crate) fn set(&mut self, id: ListId, list: List, centroid: &[f32], rotated: &[f32]) {
        let number = id.index();
        let (all_centroids, all_rotated) = (self.centroids.make_mut(), self.rotated.make_mut());
        if number == self.lists.len() {
            self.lists.push(List::default());
            all_centroids.resize((number + 1) * self.dim, 0.0);
            all_rotated.resize((number + 1) * self.rotated_dim, 0.0);
            self.sketches
                .make_mut()
                .resize((number + 1) * self.sketch_bytes / size_of::<CacheLine>(), CacheLine([0; 64]));
            self.centre_squared.push(0.0);
            self.moments.push(Moments::default());
        }
        self.lists[number] = list;
        all_centroids[number * self.dim..][..self.dim].copy_from_slice(centroid);
        all_rotated[number * self.rotated_dim..][..self.rotated_dim].copy_from_slice(rotated);
        self.centre_squared[number] = Simd::default().dot(rotated, rotated);
        (self.router, self.routing, self.assigner, self.starts) = Default::default();
    }

    pub(crate) fn set_sketch(&mut self, list: ListId, moments: Moments, sketch: &[u8]) {
        self.moments[list.index()] = moments;
        bytemuck::cast_slice_mut(self.sketches.make_mut())[list.index() * self.sketch_bytes..]
            [..self.sketch_bytes]
            .copy_from_slice(sketch);
        self.routing.take();
    }

    /// Lays the lists one after another from slot 0, with these numbers of rows.
    pub(crate) fn pack(&mut self, counts: impl IntoIterator<Item = u32>) {
        let mut end = 0;
        for (list, count) in self.lists.iter_mut().zip(counts) {
            (list.extents, list.spare) = (smallvec![end..end + count], 0..0);
            end += count;
        }
        self.starts.take();
    }

    /// Gives a list a further run of slots.
    pub(crate) fn extend(&mut self, list: ListId, slots: Range<u32>) {
        self.lists[list.index()].extents.push(slots);
        self.starts.take();
    }

    /// That of a slot that holds a row.
    pub(crate) fn list_of(&self, slot: Slot) -> ListId {
        let starts = self.starts.get_or_init(|| {
            // The lists' first extents are in order already, which the sort notices if they come together.
            let (mut starts, mut later) = (Vec::with_capacity(self.len()), Vec::new());
            for (list, List { extents, .. }) in self.ids().zip(&self.lists) {
                let mut each =
                    extents.iter().filter(|slots| !slots.is_empty()).map(|slots| (slots.start, list));
                starts.extend(each.next());
                later.extend(each);
            }
            starts.append(&mut later);
            starts.sort();
            starts.into()
        });
        starts[starts.partition_point(|&(start, _)| start <= slot.0) - 1].1
    }

    fn is_tight(&self, list: ListId) -> bool {
        self.centre_squared[list.index()].sqrt() > EXACT_ROUTING_RADII * self.moments[list.index()].radius
    }

    pub(crate) fn router(&self) -> &Router {
        self.router.get_or_init(|| Router::new(&self.rotated, self.rotated_dim).into())
    }

    pub(crate) fn routing(&self) -> &Routing {
        self.routing.get_or_init(|| Routing {
            tight: self.ids().filter(|&list| self.is_tight(list)).collect(),
            has_uneven_norms: self.has_uneven_norms(),
        })
    }

    fn has_uneven_norms(&self) -> bool {
        let norms = self
            .centre_squared
            .iter()
            .zip(&self.moments)
            .map(|(centre, moments)| centre + moments.radius.powi(2));
        let mean = norms.clone().map(f64::from).sum::<f64>() / self.len() as f64;
        f64::from(norms.fold(0.0, f32::max)) > MAX_EVEN_SQUARED_NORM * mean
    }

    pub(crate) fn assigner(&self) -> &Assigner {
        self.assigner.get_or_init(|| Assigner::new(&self.centroids, self.dim).into())
    }

    pub(crate) fn centroids(&self) -> &[f32] {
        &self.centroids
    }

    pub(crate) fn centroid(&self, list: ListId) -> &[f32] {
        &self.centroids[list.index() * self.dim..][..self.dim]
    }

    pub(crate) fn rotated_centroids(&self) -> &[f32] {
        &self.rotated
    }

    #[inline]
    pub(crate) fn centre(&self, list: ListId) -> Centre<'_> {
        Centre {
            values: &self.rotated[list.index() * self.rotated_dim..][..self.rotated_dim],
            per_list_lut: self.lists[list.index()].per_list_lut,
        }
    }

    /// Asks for the numbers that a scan of this list takes, without waiting for them.
    #[inline]
    pub(crate) fn prefetch(&self, list: ListId) {
        prefetch_value(&self.lists[list.index()].extents);
        prefetch_value(&self.lists[list.index()].per_list_lut);
        prefetch_value(&self.moments[list.index()]);
        prefetch_value(&self.centre_squared[list.index()]);
    }

    pub(crate) fn centre_squared(&self) -> &[f32] {
        &self.centre_squared
    }

    pub(crate) fn moments(&self, list: ListId) -> Moments {
        self.moments[list.index()]
    }

    pub(crate) fn sketch_bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.sketches)
    }

    pub(crate) fn sketches(&self, measure: Measure) -> Sketches<'_> {
        let (centre_squared, moments) = (&self.centre_squared, &self.moments);
        let blocks = Rows::new(self.sketch_bytes(), &[], self.sketch_bytes);
        Sketches { measure, dim: self.rotated_dim, centre_squared, moments, blocks }
    }

    pub(crate) fn len(&self) -> usize {
        self.lists.len()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = ListId> + use<> {
        (0..self.len() as u32).map(ListId)
    }

    /// The id that an appended list gets.
    pub(crate) fn next_id(&self) -> ListId {
        ListId(self.len() as u32)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &List> {
        self.lists.iter()
    }

    /// The slots that `masks` marks, counted for each list.
    pub(crate) fn slot_set(&self, masks: Vec<u16>) -> SlotSet {
        SlotSet::new(masks, self.iter().map(|list| &list.extents[..]))
    }
}

impl std::ops::Index<ListId> for Lists {
    type Output = List;

    fn index(&self, list: ListId) -> &List {
        &self.lists[list.index()]
    }
}

impl std::ops::IndexMut<ListId> for Lists {
    fn index_mut(&mut self, list: ListId) -> &mut List {
        &mut self.lists[list.index()]
    }
}
