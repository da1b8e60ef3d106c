//! A bucket-based collector for the exact top k when k is large
