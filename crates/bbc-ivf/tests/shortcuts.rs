//! The order by locality and the approximate assigner, against plain distances.

use bbc_ivf::Assigner;
use bbc_ivf::internal::{approximate_assigner, order_by_locality};
use bbc_simd::Simd;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const DIM: usize = 6;

fn points(count: usize, seed: u64) -> Vec<f32> {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..count * DIM).map(|_| rng.random_range(0.0..1.0)).collect()
}

#[test]
fn the_order_is_a_permutation_with_short_steps() {
    for count in [0, 1, 9, 65, 3_000] {
        let values = points(count, 0);
        let vectors: Vec<_> = values.chunks(DIM).collect();
        let path = |order: &[u32]| -> f32 {
            let step = |pair: &[u32]| {
                Simd::default().squared_distance(vectors[pair[0] as usize], vectors[pair[1] as usize])
            };
            order.windows(2).map(step).sum()
        };
        let mut order = order_by_locality(&vectors);
        let ordered = path(&order);
        order.sort_unstable();
        assert!(order.iter().copied().eq(0..count as u32));
        assert!(count < 1_000 || ordered < path(&order) / 3.0);
    }
}

#[test]
fn the_approximate_assigner_finds_nearly_every_nearest_centroid() {
    let (rows, sample) = (points(4_000, 1), points(2_000, 2));
    for lists in [1_030, 2_500] {
        let centroids = points(lists, 3);
        let exact = Assigner::new(&centroids, DIM).assign(&rows);
        let found = approximate_assigner(&centroids, DIM, &sample).assign(&rows);
        let misses = exact.iter().zip(&found).filter(|(exact, found)| exact != found).count();
        // Without any, the shortlist would not be in use.
        assert!((1..120).contains(&misses), "{misses}");
    }
    let same = vec![1.0; 1_100 * DIM];
    assert!(approximate_assigner(&same, DIM, &same).assign(&rows).iter().all(|&list| list < 1_100));
}
