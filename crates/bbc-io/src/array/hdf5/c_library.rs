//! HDF5 access through the C library.
