"""One matrix, saved by the tools that users really use, must always read back the same."""

import json

import bbc
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

MATRIX = (np.random.default_rng(0).integers(-400, 400, (300, 12)) / 8).astype(np.float32)
BYTES = np.random.default_rng(0).integers(256, size=(300, 12)).astype(np.uint8)


def texmex(path, matrix):
    path.write_bytes(b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in matrix))


def big_ann(path, matrix):
    path.write_bytes(np.array(matrix.shape, "<u4").tobytes() + matrix.tobytes())


def hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.attrs["distance"] = "euclidean"
        file.create_dataset("test", data=MATRIX[:5])
        file.create_dataset("train", data=MATRIX, **options)


def parquet(path, kind, rows=MATRIX, **options):
    table = pa.table({"title": ["t"] * len(rows), "emb": pa.array(rows.tolist(), kind)})
    pq.write_table(table, path, row_group_size=70, **options)


def spark_folder(path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    (path / ".part-0.parquet.crc").write_bytes(b"crc")
    for part in range(12):
        parquet(path / f"part-{part}.parquet", pa.list_(pa.float32()), MATRIX[part * 25 : part * 25 + 25])


def text(path, line, head="", end="\n", encoding="utf-8"):
    lines = [line(number, [str(float(x)) for x in row]) for number, row in enumerate(MATRIX)]
    path.write_bytes((head + end.join(lines) + end).encode(encoding))


COLUMNS = [f"x{i}" for i in range(12)]
WRITERS = {
    "plain.npy": lambda p: np.save(p, MATRIX),
    "half.npy": lambda p: np.save(p, MATRIX.astype(np.float16)),
    "fortran-big-endian.npy": lambda p: np.save(p, np.asfortranarray(MATRIX.astype(">f8"))),
    "deflated.npz": lambda p: np.savez_compressed(p, ids=np.arange(300), embeddings=MATRIX),
    "UPPER.FVECS": lambda p: texmex(p, MATRIX),
    "base.fbin": lambda p: big_ann(p, MATRIX),
    "base.fbin.crop_nb_300": lambda p: big_ann(p, MATRIX),
    "plain.hdf5": hdf5,
    "gzip.h5": lambda p: hdf5(p, compression="gzip", chunks=(64, 12), dtype="f8"),
    "list.parquet": lambda p: parquet(p, pa.list_(pa.float64())),
    "large-zstd.parquet": lambda p: parquet(p, pa.large_list(pa.float32()), compression="zstd"),
    "fixed-gzip.parquet": lambda p: parquet(p, pa.list_(pa.float32(), 12), compression="gzip"),
    "folder": spark_folder,
    "model.safetensors": lambda p: safetensors.numpy.save_file({"w": MATRIX, "bias": MATRIX[0]}, p),
    "bare.csv": lambda p: text(p, lambda n, row: ",".join(row)),
    "pandas.csv": lambda p: text(p, lambda n, row: ",".join([str(n), *row]), ",".join(["", *COLUMNS]) + "\n"),
    "cell.csv": lambda p: text(p, lambda n, row: f'doc {n},"[{", ".join(row)}]"', "title,embedding\n"),
    "excel-german.csv": lambda p: text(
        p, lambda n, row: ";".join(row).replace(".", ","), ";".join(COLUMNS) + "\r\n", "\r\n", "utf-8-sig"
    ),
    "utf16.tsv": lambda p: text(p, lambda n, row: "\t".join(row), end="\r\n", encoding="utf-16"),
    "savetxt.txt": lambda p: np.savetxt(p, MATRIX),
    "word2vec.vec": lambda p: text(p, lambda n, row: " ".join([f"é{n}", *row, ""]), "300 12\n"),
    "rows.jsonl": lambda p: text(p, lambda n, row: json.dumps({"id": n, "embedding": list(map(float, row))})),
}


@pytest.mark.parametrize("name", WRITERS)
def test_floats(name, tmp_path):
    WRITERS[name](tmp_path / name)
    read = bbc.read_vectors(tmp_path / name)
    assert read.dtype == np.float32
    np.testing.assert_array_equal(read, MATRIX)


def test_bytes_keep_their_sign(tmp_path):
    for name, write, matrix in [
        ("a.bvecs", texmex, BYTES),
        ("a.u8bin", big_ann, BYTES),
        ("a.i8bin", big_ann, BYTES.view(np.int8)),
    ]:
        write(tmp_path / name, matrix)
        np.testing.assert_array_equal(bbc.read_vectors(tmp_path / name), matrix)


@pytest.mark.parametrize("name", ["plain.npy", "UPPER.FVECS", "base.fbin", "list.parquet", "model.safetensors"])
def test_a_cut_file_is_refused_by_name(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(bbc.FormatError, match=name):
        bbc.read_vectors(path)


@pytest.mark.parametrize("odd", [None, [1.0], [1.0, None]])
def test_a_null_or_short_row_is_refused_by_number(odd, tmp_path):
    pq.write_table(pa.table({"emb": [[1.0, 2.0]] * 123 + [odd]}), tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="row 123"):
        bbc.read_vectors(tmp_path / "a.parquet")


def test_two_vector_columns_need_a_choice(tmp_path):
    pq.write_table(pa.table({"image": MATRIX.tolist(), "caption": (-MATRIX).tolist()}), tmp_path / "a.parquet")
    with pytest.raises(ValueError, match=r"image.*caption"):
        bbc.read_vectors(tmp_path / "a.parquet")
    np.testing.assert_array_equal(bbc.read_vectors(tmp_path / "a.parquet", column="caption"), -MATRIX)
