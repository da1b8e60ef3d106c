//! The HNSW baseline (Malkov and Yashunin): a graph that the `hnswlib-rs` crate builds.
//!
//! That crate's own search neither prefetches nor scores rows in batches, which would make it a weak baseline
//! at a large ef. So the links are copied into arrays, and the standard search runs on those, with the storage,
//! prefetching and distance kernel that re-ranking has.
//!
//! The search returns the best k of all rows that it scores, so ef may be below k, where the paper starts at k.
//! Otherwise its recall could not be lowered to 0.95.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::OnceLock;

use anyhow::Result;
use bbc_simd::Simd;
use bbc_simd::internal::{Element, Gather, Measure, Rows, costs, prefetch};
use half::f16;
use hnswlib_rs::{Hnsw, HnswConfig, Metric, NodeId, VectorStore, VectorStoreMut};
use memmap2::MmapMut;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::huge_pages;

pub(crate) const M: usize = 32;
pub(crate) const EF_CONSTRUCTION: usize = 200;
/// A row's record in the bottom layer: a count, and room for 2M neighbours.
const RECORD: usize = 1 + 2 * M;

#[derive(Clone, Default)]
struct SquaredDistance(Simd);

impl Metric for SquaredDistance {
    fn distance(&self, a: &[f32], b: &[f32]) -> f32 {
        self.0.squared_distance(a, b)
    }
}

/// The vectors of a graph that is being built. The crate's own store counts references on every read.
struct WrittenOnce {
    dim: usize,
    vectors: Vec<OnceLock<Box<[f32]>>>,
}

impl VectorStore for WrittenOnce {
    type Vector<'a> = &'a [f32];

    fn dim(&self) -> usize {
        self.dim
    }

    fn vector(&self, id: NodeId) -> Option<&[f32]> {
        self.vectors[id.as_usize()].get().map(AsRef::as_ref)
    }
}

impl VectorStoreMut for WrittenOnce {
    fn set(&self, id: NodeId, vector: &[f32]) -> hnswlib_rs::Result<()> {
        self.vectors[id.as_usize()].set(vector.into()).map_err(|_| hnswlib_rs::Error::KeyAlreadyExists)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Links {
    bottom: Vec<u32>,
    /// The neighbours of the rows of each layer above the bottom one, lowest first.
    upper: Vec<HashMap<u32, Vec<u32>>>,
    entry: u32,
}

impl Links {
    /// Builds the graph on all threads, so it differs a little from run to run.
    pub(crate) fn build(values: &[f32], dim: usize) -> Result<Self> {
        let rows = values.len() / dim;
        let config = HnswConfig::new(dim, rows).m(M).ef_construction(EF_CONSTRUCTION);
        let hnsw = Hnsw::new(SquaredDistance::default(), config);
        let store = WrittenOnce { dim, vectors: vec![OnceLock::new(); rows] };
        let numbered = values.chunks_exact(dim).zip(0_u32..);
        numbered.par_bridge().try_for_each(|(vector, row)| hnsw.insert(&store, row, vector))?;

        let entry = hnsw.entry_key()?;
        let upper = vec![HashMap::new(); hnsw.level(&entry)?];
        let mut links = Self { bottom: vec![0; rows * RECORD], upper, entry };
        for (record, row) in links.bottom.chunks_exact_mut(RECORD).zip(0..) {
            let neighbours = hnsw.neighbors(&row, 0)?;
            record[0] = neighbours.len() as u32;
            record[1..=neighbours.len()].copy_from_slice(&neighbours);
            for (layer, level) in links.upper.iter_mut().zip(1..=hnsw.level(&row)?) {
                layer.insert(row, hnsw.neighbors(&row, level)?);
            }
        }
        Ok(links)
    }
}

pub(crate) struct Graph {
    simd: Simd,
    upper: Vec<HashMap<u32, Vec<u32>>>,
    entry: u32,
    bottom: MmapMut,
    vectors: MmapMut,
    element: Element<'static>,
    rows: usize,
}

fn on_huge_pages<T: bytemuck::Pod>(values: impl ExactSizeIterator<Item = T>) -> Result<MmapMut> {
    let mut memory = huge_pages(values.len() * size_of::<T>())?;
    bytemuck::cast_slice_mut(&mut memory).iter_mut().zip(values).for_each(|(cell, value)| *cell = value);
    Ok(memory)
}

impl Graph {
    /// Keeps the rows' `values` in the narrowest type that loses nothing, as an index does.
    pub(crate) fn new(links: Links, values: &[f32]) -> Result<Self> {
        let each = || values.iter().copied();
        let (element, vectors) = if each().all(|value| f32::from(value as u8) == value) {
            (Element::U8, on_huge_pages(each().map(|value| value as u8))?)
        } else if each().all(|value| f16::from_f32(value).to_f32() == value) {
            (Element::F16, on_huge_pages(each().map(f16::from_f32))?)
        } else {
            (Element::F32, on_huge_pages(each())?)
        };
        let Links { bottom, upper, entry } = links;
        let (rows, bottom) = (bottom.len() / RECORD, on_huge_pages(bottom.into_iter())?);
        Ok(Self { simd: Simd::default(), upper, entry, bottom, vectors, element, rows })
    }

    /// The best `k` of all rows that a search of width `ef` scores, in no order. It scores many more than `ef`,
    /// so an `ef` below k trades recall for time.
    pub(crate) fn search(&self, query: &[f32], k: usize, ef: usize) -> Vec<i64> {
        let mut distances = Vec::new();
        let start = self.descend(query, &mut distances);
        let (mut nearest, mut frontier) = (BinaryHeap::with_capacity(ef), BinaryHeap::with_capacity(ef));
        nearest.push(start);
        frontier.push(Reverse(start));
        let mut visited = vec![0_u64; self.rows.div_ceil(64)];
        visited[start as u32 as usize / 64] |= 1 << (start % 64);

        let (mut scored, mut fresh) = (vec![start], [0; RECORD]);
        while let Some(Reverse(next)) = frontier.pop()
            && (scored.len() < k || nearest.peek().is_some_and(|&worst| next <= worst))
        {
            if let Some(&Reverse(after)) = frontier.peek() {
                prefetch(bytemuck::cast_slice(self.record(after as u32)));
            }
            let (record, mut count) = (self.record(next as u32), 0);
            for &row in &record[1..=record[0] as usize] {
                let (word, bit) = (&mut visited[row as usize / 64], 1 << (row % 64));
                fresh[count] = row;
                count += usize::from(*word & bit == 0);
                *word |= bit;
            }
            for entry in self.entries(query, &fresh[..count], &mut distances) {
                scored.push(entry);
                if nearest.len() < ef {
                    nearest.push(entry);
                } else if let Some(mut worst) = nearest.peek_mut().filter(|worst| entry < **worst) {
                    *worst = entry;
                } else if scored.len() >= k {
                    continue;
                }
                frontier.push(Reverse(entry));
            }
        }
        let mut best = if ef >= k { nearest.into_vec() } else { scored };
        if best.len() > k {
            best.select_nth_unstable(k);
        }
        best.iter().take(k).map(|&entry| i64::from(entry as u32)).collect()
    }

    /// Walks greedily through the upper layers.
    fn descend(&self, query: &[f32], distances: &mut Vec<f32>) -> u64 {
        let mut best = self.entries(query, &[self.entry], distances).fold(u64::MAX, u64::min);
        for layer in self.upper.iter().rev() {
            while let Some(neighbours) = layer.get(&(best as u32))
                && let Some(nearer) = self.entries(query, neighbours, distances).min().filter(|&e| e < best)
            {
                best = nearer;
            }
        }
        best
    }

    fn record(&self, row: u32) -> &[u32] {
        &bytemuck::cast_slice(&self.bottom)[row as usize * RECORD..][..RECORD]
    }

    /// Each row below its distance in one integer. Distances are not negative, so their bits order them.
    fn entries(&self, query: &[f32], rows: &[u32], distances: &mut Vec<f32>) -> impl Iterator<Item = u64> {
        let vectors = Rows::new(&self.vectors, &[], self.vectors.len() / self.rows);
        distances.clear();
        costs(
            self.simd,
            Measure::SquaredDistance,
            query,
            self.element,
            &Gather::new(vectors, rows),
            distances,
        );
        distances
            .iter()
            .zip(rows)
            .map(|(distance, &row)| u64::from(distance.to_bits()) << 32 | u64::from(row))
    }
}

#[cfg(test)]
mod tests {
    use bbc_eval::internal::generate::Generator;

    use super::*;

    #[test]
    fn the_graph_finds_nearly_all_true_neighbours_in_every_storage() {
        let (dim, rows, k) = (24, 600, 50);
        let roundings: [fn(f32) -> f32; 3] = [
            |value| value,
            |value| f16::from_f32(value).to_f32(),
            |value| f32::from((value * 9.0 + 128.0) as u8),
        ];
        for (round, value_bytes) in roundings.into_iter().zip([4, 2, 1]) {
            let values: Vec<f32> =
                Generator::new(dim, 3).take(rows + 5).unwrap().into_iter().map(round).collect();
            let (base, queries) = values.split_at(rows * dim);
            let graph = Graph::new(Links::build(base, dim).unwrap(), base).unwrap();
            assert_eq!(graph.vectors.len(), base.len() * value_bytes);
            for query in queries.chunks(dim) {
                let distance = |row: &[f32]| Simd::default().squared_distance(query, row);
                let distances: Vec<f32> = base.chunks(dim).map(distance).collect();
                let kth = bbc_collector::kth_smallest(&distances, k).unwrap();
                assert_eq!(graph.search(query, 400, 1).len(), 400);
                let mut found = graph.search(query, k, 2 * k);
                assert_eq!(found.len(), k);
                found.sort_unstable();
                found.dedup();
                let hits = found.iter().filter(|&&row| distances[row as usize] <= kth).count();
                assert!(hits >= 46, "{hits} of {k}");
            }
        }
    }
}
