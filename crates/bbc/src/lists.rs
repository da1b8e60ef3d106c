//! The lists: their slots, their centroids, and what routing knows about them.

use std::ops::Range;
use std::sync::OnceLock;

use bbc_ivf::{Assigner, Router};
use bbc_quant::internal::{Centre, Spread};
use bbc_simd::Simd;
use bbc_simd::internal::Rows;
use smallvec::SmallVec;

use crate::space::Space;

/// A list this many radii from the origin is scanned with a table of its own: the shared table's rounding
/// would add a sixth to the error of its estimates.
const OWN_TABLE_RADII: f32 = 12.0;
/// A list this many radii from the origin is routed with floats, since bytes would blur it.
const EXACT_ROUTING_RADII: f32 = 5.0;

#[derive(Clone, Debug, Default)]
pub(crate) struct List {
    /// The runs of slots that were given to rows, in order. A built or opened list has one.
    pub(crate) extents: SmallVec<[Range<u32>; 2]>,
    /// Slots that are set aside for the next rows.
    pub(crate) spare: Range<u32>,
    pub(crate) own_table: bool,
    /// The rows that the centroid was made for.
    pub(crate) centred_rows: u32,
    /// The rows added or removed since the list was last sketched.
    pub(crate) changes: u32,
}

impl List {
    /// A list without slots yet, for `rows` rows at about `radius` from `centroid`.
    pub(crate) fn new(space: &Space, centroid: &[f32], radius: f32, rows: usize) -> Self {
        let own_table =
            Simd::default().squared_distance(centroid, &space.origin).sqrt() > OWN_TABLE_RADII * radius;
        Self { own_table, centred_rows: rows as u32, ..Self::default() }
    }

    pub(crate) fn slot_count(&self) -> usize {
        self.extents.iter().map(Range::len).sum()
    }
}

#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

/// The numbers that routing reads for every list, each in an array of its own so that its loops vectorise.
#[derive(Debug, Default)]
pub(crate) struct Profiles {
    pub(crate) centre_squared: Vec<f32>,
    pub(crate) mean: Vec<f32>,
    pub(crate) deviation: Vec<f32>,
    pub(crate) radius: Vec<f32>,
    pub(crate) rest: Vec<f32>,
}

/// There is always at least one list.
#[derive(Debug)]
pub(crate) struct Lists {
    lists: Vec<List>,
    dim: usize,
    centroids: Vec<f32>,
    rotated_dim: usize,
    /// The centroids, less the origin and rotated.
    rotated: Vec<f32>,
    profiles: Profiles,
    sketch_bytes: usize,
    sketches: Vec<CacheLine>,
    routing: OnceLock<Routing>,
    assigner: OnceLock<Assigner>,
}

#[derive(Debug)]
pub(crate) struct Routing {
    pub(crate) router: Router,
    /// The lists whose costs the router is too coarse for.
    pub(crate) tight: Vec<u32>,
}

impl Lists {
    /// No lists yet, and room for `count`.
    pub(crate) fn with_capacity(space: &Space, count: usize) -> Self {
        let sketch_bytes = space.codec.layout().block_bytes();
        Self {
            lists: Vec::new(),
            dim: space.settings.dim,
            centroids: Vec::with_capacity(count * space.settings.dim),
            rotated_dim: space.rotated_dim(),
            rotated: Vec::with_capacity(count * space.rotated_dim()),
            profiles: Profiles::default(),
            sketch_bytes,
            sketches: Vec::with_capacity(count * sketch_bytes / size_of::<CacheLine>()),
            routing: OnceLock::new(),
            assigner: OnceLock::new(),
        }
    }

    /// Replaces list `number`, or appends one if that is the next number. It has yet to be sketched.
    pub(crate) fn set(&mut self, number: usize, list: List, centroid: &[f32], rotated: &[f32]) {
        if number == self.len() {
            self.lists.push(List::default());
            self.centroids.resize(self.len() * self.dim, 0.0);
            self.rotated.resize(self.len() * self.rotated_dim, 0.0);
            self.sketches.resize(self.len() * self.sketch_bytes / size_of::<CacheLine>(), CacheLine([0; 64]));
            let Profiles { centre_squared, mean, deviation, radius, rest } = &mut self.profiles;
            [centre_squared, mean, deviation, radius, rest].into_iter().for_each(|values| values.push(0.0));
        }
        self.lists[number] = list;
        self.centroids[number * self.dim..][..self.dim].copy_from_slice(centroid);
        self.rotated[number * self.rotated_dim..][..self.rotated_dim].copy_from_slice(rotated);
        self.profiles.centre_squared[number] = Simd::default().dot(rotated, rotated);
        (self.routing, self.assigner) = Default::default();
    }

    pub(crate) fn set_sketch(&mut self, list: usize, spread: Spread, sketch: &[u8]) {
        let was_tight = self.is_tight(list);
        let Profiles { mean, deviation, radius, rest, .. } = &mut self.profiles;
        (mean[list], deviation[list], radius[list], rest[list]) =
            (spread.mean, spread.deviation, spread.radius, spread.rest);
        bytemuck::cast_slice_mut(&mut self.sketches)[list * self.sketch_bytes..][..self.sketch_bytes]
            .copy_from_slice(sketch);
        if was_tight != self.is_tight(list) {
            self.routing = OnceLock::new();
        }
    }

    /// Lays the lists one after another from slot 0, with these numbers of rows.
    pub(crate) fn pack(&mut self, counts: impl IntoIterator<Item = u32>) {
        let mut end = 0;
        for (list, count) in self.lists.iter_mut().zip(counts) {
            (list.extents, list.spare) = (SmallVec::from_iter(Some(end..end + count)), 0..0);
            end += count;
        }
    }

    fn is_tight(&self, list: usize) -> bool {
        self.profiles.centre_squared[list].sqrt() > EXACT_ROUTING_RADII * self.profiles.radius[list]
    }

    pub(crate) fn routing(&self) -> &Routing {
        self.routing.get_or_init(|| Routing {
            router: Router::new(&self.rotated, self.rotated_dim),
            tight: (0..self.len() as u32).filter(|&list| self.is_tight(list as usize)).collect(),
        })
    }

    pub(crate) fn assigner(&self) -> &Assigner {
        self.assigner.get_or_init(|| Assigner::new(&self.centroids, self.dim))
    }

    pub(crate) fn centroids(&self) -> &[f32] {
        &self.centroids
    }

    pub(crate) fn centroid(&self, list: usize) -> &[f32] {
        &self.centroids[list * self.dim..][..self.dim]
    }

    pub(crate) fn rotated_centroids(&self) -> &[f32] {
        &self.rotated
    }

    pub(crate) fn centre(&self, list: usize) -> Centre<'_> {
        Centre {
            values: &self.rotated[list * self.rotated_dim..][..self.rotated_dim],
            own_table: self.lists[list].own_table,
        }
    }

    pub(crate) fn profiles(&self) -> &Profiles {
        &self.profiles
    }

    pub(crate) fn sketch_bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.sketches)
    }

    pub(crate) fn sketches(&self) -> Rows<'_> {
        Rows::new(self.sketch_bytes(), &[], self.sketch_bytes)
    }
}

impl std::ops::Deref for Lists {
    type Target = [List];

    fn deref(&self) -> &[List] {
        &self.lists
    }
}

impl std::ops::DerefMut for Lists {
    fn deref_mut(&mut self) -> &mut [List] {
        &mut self.lists
    }
}
