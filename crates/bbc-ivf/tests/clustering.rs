//! k-means, assignment and routing against brute force.

use bbc_ivf::{Assigner, KMeans, Router};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// Rows around ten centres that are `apart` times their spread from each other.
fn clusters(rows: usize, dim: usize, apart: f32) -> Vec<f32> {
    let mut rng = StdRng::seed_from_u64(0);
    let centres: Vec<f32> = (0..10 * dim).map(|_| apart * rng.sample::<f32, _>(StandardNormal)).collect();
    centres
        .iter()
        .cycle()
        .take(rows * dim)
        .map(|centre| centre + rng.sample::<f32, _>(StandardNormal))
        .collect()
}

fn distances(row: &[f32], centroids: &[f32]) -> Vec<f32> {
    centroids
        .chunks(row.len())
        .map(|centroid| centroid.iter().zip(row).map(|(a, b)| (a - b).powi(2)).sum())
        .collect()
}

#[test]
fn no_list_is_empty_and_rows_go_to_their_nearest() {
    for (dim, apart) in [(1, 1.0), (2, 3.0), (33, 1.0), (33, 1e4), (200, 0.0)] {
        let rows = clusters(4000, dim, apart);
        let centroids = KMeans::new(100).fit(&rows, dim);
        let lists = Assigner::new(&centroids, dim).assign(&rows);
        assert_eq!(lists.iter().collect::<std::collections::HashSet<_>>().len(), 100, "{dim} dimensions");
        let is_nearest = |(row, &list): (&[f32], &u32)| {
            let all = distances(row, &centroids);
            all.iter().all(|&other| all[list as usize] <= other * 1.0001)
        };
        let right = rows.chunks(dim).zip(&lists).filter(|&pair| is_nearest(pair)).count();
        assert!(right >= 3980, "{right} rows of {dim} dimensions");
    }
}

#[test]
fn clustering_finds_the_clusters() {
    let rows = clusters(3000, 16, 30.0);
    let centroids = KMeans::new(40).fit(&rows, 16);
    let error: f32 =
        rows.chunks(16).map(|row| distances(row, &centroids).into_iter().fold(f32::MAX, f32::min)).sum();
    assert!(error / 3000.0 < 16.0, "{error}");
}

#[test]
fn degenerate_rows_end_with_fewer_lists() {
    assert_eq!(KMeans::new(50).fit(&[7.0; 3000], 3), [7.0; 3]);
    assert_eq!(KMeans::new(50).fit(&[1.0, 2.0], 1), [1.0, 2.0]);
    assert_eq!(KMeans::new(50).fit(&[], 4), []);
}

#[test]
fn the_seed_decides_and_the_threads_do_not() {
    let rows = clusters(3000, 20, 1.0);
    let fit = |seed, threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| KMeans::new(70).seed(seed).fit(&rows, 20))
    };
    assert_eq!(fit(1, 1), fit(1, 3));
    assert_ne!(fit(1, 1), fit(2, 1));
}

#[test]
fn routing_ranks_by_distance() {
    let centroids = clusters(300, 24, 1.0);
    let ranked = Router::new(&centroids, 24).nearest(&centroids[5 * 24..][..24], 1000);
    let all = distances(&centroids[5 * 24..][..24], &centroids);
    assert_eq!((ranked.len(), ranked[0]), (300, 5));
    assert!(ranked.windows(2).all(|pair| all[pair[0] as usize] <= all[pair[1] as usize] + 2.0));
}
