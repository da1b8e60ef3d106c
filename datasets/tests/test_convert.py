import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

SCRIPT = Path(__file__).parents[1] / "convert.py"
VECTORS = np.random.default_rng(1).normal(size=(20_000, 3)).astype(np.float32)


def run(folder, arguments):
    command = [sys.executable, SCRIPT, *arguments.split(), "--out", "."]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def convert(folder, arguments):
    result = run(folder, arguments)
    assert result.returncode == 0, result.stderr
    base, query = np.load(folder / "base.npy"), np.load(folder / "query.npy")
    assert base.dtype == query.dtype == np.float32
    return base, query


def write_parquet(path, rows):
    pq.write_table(pa.table({"id": [str(i) for i in range(len(rows))], "v": list(rows)}), path)


def test_hdf5_is_cut_and_scaled_to_unit_length(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["train"] = VECTORS.astype(np.float64)
        file["test"] = [[3.0, 0, 4], [0, 0, 0]]
    base, query = convert(tmp_path, "hdf5 a.hdf5 --rows 9000 --dim 3 --unit")
    np.testing.assert_allclose(base * np.linalg.norm(VECTORS[:9000], axis=1, keepdims=True), VECTORS[:9000], rtol=1e-5)
    np.testing.assert_allclose(query, [[0.6, 0, 0.8], [0, 0, 0]], rtol=1e-6)


def test_a_made_set_is_cut_and_keeps_its_queries(tmp_path):
    (tmp_path / "whole").mkdir()
    np.save(tmp_path / "whole/base.npy", VECTORS)
    np.save(tmp_path / "whole/query.npy", VECTORS[-50:])
    base, query = convert(tmp_path, "npy whole --rows 10 --dim 3")
    np.testing.assert_array_equal(base, VECTORS[:10])
    np.testing.assert_array_equal(query, VECTORS[-50:])


@pytest.mark.parametrize(("rows", "queries"), [(15_000, 100), (19_900, 100), (1, 19_000)])
def test_parquet_rows_go_to_the_base_or_to_the_queries(tmp_path, rows, queries):
    write_parquet(tmp_path / "0.parquet", VECTORS[:9000])
    write_parquet(tmp_path / "1.parquet", VECTORS[9000:].astype(np.float64))
    assert run(tmp_path, "count 1.parquet").stdout.strip() == "11000"
    base, query = convert(tmp_path, f"parquet 0.parquet 1.parquet --column v --rows {rows} --queries {queries} --dim 3")
    assert (len(base), len(query)) == (rows, queries)
    assert sorted(base.tolist() + query.tolist()) == sorted(VECTORS[: rows + queries].tolist())


@pytest.mark.parametrize(
    ("rows", "column", "message"),
    [
        ([[1.0, 2], [3, 4, 5, 6], [7, 8, 9]], "v", "not 3 numbers"),
        ([[1.0, 2, 3], None, [7, 8, 9]], "v", "not 3 numbers"),
        ([[1.0, 2, 3], [4, None, 6], [7, 8, 9]], "v", "not 3 numbers"),
        ([[1.0, 2, 3]], "v", "holds only"),
        ([[1.0, 2, 3]], "w", "no column 'w'"),
    ],
)
def test_a_bad_parquet_file_gets_one_line(tmp_path, rows, column, message):
    write_parquet(tmp_path / "a.parquet", rows)
    result = run(tmp_path, f"parquet a.parquet --column {column} --rows 2 --queries 1 --dim 3")
    assert result.returncode == 1
    assert message in result.stderr
    assert result.stderr.count("\n") == 1
