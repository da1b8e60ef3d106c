#!/bin/sh
# Fills the corpus of `vector_files` from the fixtures of bbc-io.
set -eu
cd "$(dirname "$0")"
mkdir -p corpus/vector_files
for file in ../crates/bbc-io/tests/fixtures/*/*; do
    { echo "${file##*.}"; cat "$file"; } >"corpus/vector_files/${file##*/}"
done
