//! Seeded parallel k-means and routing for inverted-file indexes
