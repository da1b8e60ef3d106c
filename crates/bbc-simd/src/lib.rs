//! SIMD kernels for vector search, chosen at run time
