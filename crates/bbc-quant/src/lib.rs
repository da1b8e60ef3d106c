//! RaBitQ, product quantization and finer residual codes for vector search
