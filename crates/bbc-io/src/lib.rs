//! Reads vector files and writes search results
