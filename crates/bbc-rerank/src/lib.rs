//! Minimal, greedy and early re-ranking for large-k search
