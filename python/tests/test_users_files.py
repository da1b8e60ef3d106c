"""Files as real tools write them. One test for each kind of fault; each asserts the right behaviour.

`right_or_refused` is for ambiguous files: the clean result passes, and so does an error that names the cause.
`read` alone is for ordinary files, which must be read.
"""

import gzip
import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import bbc
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

BBC = [sys.executable, "-m", "bbc"]
X = np.random.default_rng(0).normal(size=(12, 8)).astype(np.float32)
ROWS = X.tolist()
IDS = [17, 42, 105, 230, 299]
TABLE = pa.table({"embedding": ROWS})
NAMES = [f"e{i}" for i in range(8)]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    """Messages then hold no test name, which a search for the cause could match."""
    monkeypatch.chdir(tmp_path)


def join(values, separator=","):
    return separator.join(map(str, values))


def lines(form, header=None):
    return "".join(f"{line}\n" for line in [header] * (header is not None) + [form(i, x) for i, x in enumerate(ROWS)])


def write(name, content):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pa.Table):
        pq.write_table(content, path)
    elif isinstance(content, np.ndarray):
        np.save(path, content)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def cause_of(error, path):
    return str(error).replace(f"{path}: ", "")


def read(path, expected=X, **options):
    np.testing.assert_array_equal(bbc.read_vectors(path, **options), expected)


def right_or_refused(path, cause, expected=X, **options):
    """With `expected=None`, only the refusal is right."""
    try:
        got = bbc.read_vectors(path, **options)
    except (ValueError, OSError, bbc.FormatError) as error:
        assert re.search(cause, cause_of(error, path), re.IGNORECASE), f"does not name the cause: {error}"
    else:
        assert expected is not None, f"read as {got.shape}"
        assert got.shape == expected.shape, f"misread as {got.shape}"
        np.testing.assert_array_equal(got, expected)


def allow(path, stdin=None):
    """The ids that `--allow` takes from a file, or else the message."""
    np.save("q.npy", X[:1])
    np.save("b.npy", np.random.default_rng(1).normal(size=(300, 8)).astype(np.float32))
    bbc.Index.build_file("b.npy", "b.bbc")
    command = [*BBC, "search", "b.bbc", "q.npy", "-k", "300", "--recall", "1", "--allow", path]
    done = subprocess.run(command, capture_output=True, text=True, input=stdin, check=False)
    if done.returncode:
        return cause_of(done.stderr, path)
    return sorted(int(line.split("\t")[2]) for line in done.stdout.splitlines()[1:])


def ids_right_or_refused(path, cause):
    got = allow(path)
    assert re.search(cause, got, re.IGNORECASE) if isinstance(got, str) else got == IDS, got


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(lines(lambda i, x: f"{i}\t{join(x)}"), id="tab"),
        pytest.param(lines(lambda i, x: f"{i}\t{join(x)}", "id\tembedding"), id="tab-header"),
        pytest.param(lines(lambda i, x: f"{i};{join(x)}", "id;embedding"), id="semicolon-header"),
    ],
)
def test_integer_id_then_comma_separated_vector(text):
    read(write("a.tsv", text))


@pytest.mark.parametrize(
    "text",
    [
        pytest.param("0\n" + join(IDS, "\n"), id="Series.to_csv(index=False)"),
        pytest.param("".join(f"{i},{n}\n" for i, n in enumerate(IDS)), id="Series.to_csv(header=False)"),
        pytest.param("0,1,2,3,4\n" + join(IDS), id="DataFrame(ids).to_csv(index=False)"),
        pytest.param('"x"\n' + "".join(f'"{i + 1}" {n}\n' for i, n in enumerate(IDS)), id="R write.table"),
    ],
)
def test_header_and_row_numbers_are_not_ids(text):
    """`bbc remove` must not delete those rows.

    The first case cannot be told from a list that starts with 0: a note is enough.
    """
    path = write("a.csv", text)
    if text.startswith("0\n") and allow(path) == [0, *IDS]:
        done = subprocess.run([*BBC, "remove", "b.bbc", path], capture_output=True, text=True, check=False)
        assert re.search("header|line 1", done.stderr), done.stderr
    else:
        ids_right_or_refused(path, "header|index|row n|column")


@pytest.mark.parametrize("kind", ["csv", "parquet", "idx"])
def test_ids_are_not_taken_from_another_integer_column(kind):
    """`df[mask].to_csv()` keeps the row numbers in the index."""
    if kind == "parquet":
        path = write("a.parquet", pa.table({"count": [3, 0, 0, 6, 5], "__index_level_0__": IDS}))
    elif kind == "csv":
        path = write("a.csv", ",count\n" + "".join(f"{n},{n % 7}\n" for n in IDS))
    else:
        path = write("a.csv", "idx,item_id\n" + "".join(f"{i},{n}\n" for i, n in enumerate(IDS)))
    if allow(path) != IDS:  # A refusal, or a note that names the column taken
        done = subprocess.run([*BBC, "remove", "b.bbc", path], capture_output=True, text=True, check=False)
        assert re.search("count|idx", done.stderr), done.stderr


def test_integer_mask_is_not_a_list_of_ids():
    ids_right_or_refused(write("a.npy", np.isin(np.arange(300), IDS).astype(np.uint8)), "mask")


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(lines(lambda i, x: f"{i},{join(x)}"), id="to_csv(header=False)"),
        pytest.param(lines(lambda i, x: f"{1001 + 7 * i} {join(x, ' ')}"), id="GloVe with integer tokens"),
        pytest.param(lines(lambda i, x: f"{1001 + i},{join(x)}", "item_id," + join(NAMES)), id="item_id"),
        pytest.param(lines(lambda i, x: f"{i},{i},{i},{join(x)}", ",Unnamed: 0.1,Unnamed: 0," + join(NAMES)), id="0.1"),
        pytest.param(lines(lambda i, x: f"{join(x)},{i % 3}", join(NAMES) + ",label"), id="label"),
        pytest.param(
            lines(lambda i, x: f'"{3 * i + 2}" {join(x, " ")}', join([f'"{name}"' for name in NAMES], " ")),
            id="R write.table of a subset",
        ),
    ],
)
def test_integer_column_among_fractions_is_not_a_coordinate(text):
    """Rows and queries saved alike agree in dimension, so nothing later would catch it."""
    right_or_refused(write("a.csv", text), "integer|whole|column")


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(lines(lambda i, x: join(x), join(range(1, 9))), id="columns 1..8"),
        pytest.param(lines(lambda i, x: join(x), join(range(2, 10))), id="df.iloc[:, 2:]"),
        pytest.param(lines(lambda i, x: join(x, " "), join(range(8), " ")), id="to_csv(sep=' ')"),
        pytest.param(lines(lambda i, x: f"{join(range(8))}\n" * (i % 6 == 0) + join(x)), id="to_csv(mode='a')"),
    ],
)
def test_counting_header_is_not_a_vector(text):
    right_or_refused(write("a.csv", text), "header")


@pytest.mark.parametrize(
    "kind", ["nested.parquet", "int8.parquet", "text.parquet", "null.jsonl", "nested.jsonl", "3d.npz", "b64.csv"]
)
def test_another_column_is_not_taken_in_place_of_the_embedding(kind):
    tokens, expected = [[101, i, 102] for i in range(12)], X
    if kind == "nested.parquet":
        write(kind, pa.table({"input_ids": tokens, "embedding": X[:, None].tolist()}))
    elif kind == "int8.parquet":
        expected = (X * 30).astype(np.int8)
        write(kind, pa.table({"bbox": [[0.5, 1.5, 2.5, 3.5]] * 12, "embedding": list(expected)}))
    elif kind == "text.parquet":
        write(kind, pa.table({"Score": range(12), "n_tokens": range(12), "embedding": list(map(json.dumps, ROWS))}))
    elif kind == "null.jsonl":
        expected = None
        write(kind, lines(lambda i, x: json.dumps({"embedding": x if i else None, "span": [i, i + 5]})))
    elif kind == "nested.jsonl":
        write(kind, lines(lambda i, x: json.dumps({"input_ids": tokens[i], "output": {"embedding": x}})))
    elif kind == "3d.npz":
        np.savez(kind, embeddings=X[:, None], input_ids=tokens)
    else:
        expected = None
        write(kind, lines(lambda i, x: f"{i},{i + 9},r78APpFGB75i8yM/", "id,n_tokens,embedding"))
    right_or_refused(kind, "embedding|output|missing", expected)


def test_delta_table_does_not_bring_back_removed_files():
    """After a DELETE or an overwrite, Delta Lake keeps the old files until a VACUUM."""
    old, new = "part-00000-aaa.snappy.parquet", "part-00000-bbb.snappy.parquet"
    write(f"t/{old}", TABLE)
    write(f"t/{new}", TABLE[5:])
    write(f"t/_delta_log/{0:020}.json", json.dumps({"add": {"path": old}}) + "\n")
    write(
        f"t/_delta_log/{1:020}.json", f"{json.dumps({'remove': {'path': old}})}\n{json.dumps({'add': {'path': new}})}\n"
    )
    right_or_refused("t", "delta", X[5:])


@pytest.mark.parametrize("names", [("img_emb/img_emb_0", "text_emb/text_emb_0"), ("corpus", "dev", "val")])
def test_folder_of_different_sets_is_not_joined(names):
    for name in names:
        write(f"t/{name}.npy", X)
    right_or_refused("t", "one set", None)


@pytest.mark.parametrize("kind", ["feather", "save_to_disk"])
def test_arrow_files(kind):
    if kind == "feather":
        with pa.ipc.new_file("t", TABLE.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as out:
            out.write_table(TABLE)
        Path("t").rename(path := "t.feather")
    else:
        write("t/state.json", '{"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}')
        write("t/dataset_info.json", "{}")
        with pa.ipc.new_stream("t/data-00000-of-00001.arrow", TABLE.schema) as out:
            out.write_table(TABLE)
        path = "t"
    read(path)


def test_openai_batch_output():
    def line(i, x):
        body = {"object": "list", "data": [{"object": "embedding", "index": 0, "embedding": x}], "model": "m"}
        response = {"status_code": 200, "request_id": "r", "body": body}
        return json.dumps({"id": f"batch_req_{i}", "custom_id": f"r-{i}", "response": response, "error": None})

    read(write("a.jsonl", lines(line)))


def test_nested_json_field_by_name():
    path = write("a.jsonl", lines(lambda i, x: json.dumps({"_id": str(i), "_source": {"embedding": x}})))
    read(path, column="_source.embedding")


@pytest.mark.parametrize(
    ("value", "indent", "expected"),
    [(ROWS, None, X), ([{"embedding": x} for x in ROWS], None, X), (ROWS[0], 2, X[:1])],
    ids=["matrix", "records", "one indented"],
)
def test_json_dump(value, indent, expected):
    read(write("a.json", json.dumps(value, indent=indent)), expected)


@pytest.mark.parametrize("kind", ["spark json", "athena", "hive value"])
def test_folders_that_engines_write(kind):
    if kind == "spark json":
        write("t/_SUCCESS", "")
        write("t/part-00000-c000.json", lines(lambda i, x: json.dumps({"embedding": x})))
    elif kind == "athena":
        write("t/20240101_00001_abc_0", TABLE[:5]), write("t/20240101_00001_abc_1", TABLE[5:])
    else:
        write("t/topic=art/0.parquet", TABLE[:5]), write("t/topic=test prep/0.parquet", TABLE[5:])
    read("t")


@pytest.mark.parametrize("kind", ["npy", "parquet", "csv"])
def test_axes_of_length_one(kind):
    """`np.array([model(text) for text in texts])` has the shape (rows, 1, dim)."""
    content = {
        "npy": X[:, None],
        "parquet": pa.table({"embedding": X[:, None].tolist()}),
        "csv": lines(lambda i, x: f'{i},"tensor([{x}])"', "id,embedding"),
    }
    read(write(f"a.{kind}", content[kind]))


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(lines(lambda i, x: f"{i},{join(x)}", "," + join(range(1, 9))), id="columns 1..8 and an index"),
        pytest.param(lines(lambda i, x: f"{i} {join(x, ' ')}", " " + join(range(8), " ")), id="to_csv(sep=' ')"),
        pytest.param(lines(lambda i, x: f'"w{i}"\t' + join(x, "\t"), join(NAMES, "\t")), id="R write.table row names"),
        pytest.param(lines(lambda i, x: f"{join(NAMES)}\n" * (i % 6 == 0) + join(x)), id="header repeated"),
    ],
)
def test_headers_of_pandas_and_r(text):
    read(write("a.csv", text))


def test_zstd_text():
    text = lines(lambda i, x: json.dumps({"embedding": x}))
    read(write("a.jsonl.zst", pa.compress(text.encode(), "zstd", asbytes=True)))


def test_compressed_hdf5_of_the_latest_format():
    """Layout version 5, from h5py 3.16 with HDF5 2.0."""
    with h5py.File("a.h5", "w", libver="latest") as file:
        file.create_dataset("emb", data=X, compression="gzip")
    read("a.h5")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("indented.json", json.dumps(IDS, indent=2)),
        ("strings.json", json.dumps(list(map(str, IDS)))),
        ("comments.txt", "17 # spam\n42\n105 # asked by its owner\n230\n299\n"),
        ("scores.csv", "".join(f"{n},0.5{n}\n" for n in IDS)),
    ],
    ids=["indented", "strings", "comments", "scores"],
)
def test_id_lists(name, text):
    assert allow(write(name, text)) == IDS


@pytest.mark.parametrize("path", ["-", "/dev/stdin"])
def test_ids_from_a_pipe(path):
    got = allow(path, stdin=join(IDS, "\n"))
    assert got == IDS, got


@pytest.mark.parametrize("kind", ["word2vec", "tofile", "npy.gz", "torch", "sparse", "preallocated"])
def test_refusal_names_the_cause(kind):
    if kind == "word2vec":
        content = b"12 8\n" + b"".join(b"w%d " % i + x.tobytes() for i, x in enumerate(X))
        right_or_refused(write("a.bin", content), "word2vec")
    elif kind == "tofile":
        right_or_refused(write("a.bin", X.tobytes()), "header|raw", None)
    elif kind == "npy.gz":
        right_or_refused(write("a.npy.gz", gzip.compress(npy(X))), "gzip|compress")
    elif kind == "torch":
        with zipfile.ZipFile("a.pt", "w") as archive:
            archive.writestr("a/data.pkl", b"\x80\x02."), archive.writestr("a/data/0", X.tobytes())
        right_or_refused("a.pt", "torch")
    elif kind == "sparse":
        indices, indptr = np.tile(np.arange(8), 12), np.arange(13) * 8
        np.savez("a.npz", indices=indices, indptr=indptr, format=b"csr", shape=X.shape, data=X.ravel())
        right_or_refused("a.npz", "sparse")
    else:
        with h5py.File("a.h5", "w") as file:
            file.create_dataset("emb", (6000, 8), "f4", chunks=(4, 8))[:12] = X
        right_or_refused("a.h5", "written", np.pad(X, ((0, 5988), (0, 0))))


def test_numbers_in_quotes_are_one_vector():
    quoted = [[str(value) for value in row] for row in ROWS]
    read(write("a.parquet", pa.table({"embedding": quoted})))
    read(write("a.json", json.dumps(quoted)))


def test_total_may_be_the_last_token():
    read(write("a.txt", lines(lambda row, values: f"{'total' if row == len(X) - 1 else 'word'} {join(values, ' ')}")))


@pytest.mark.parametrize("kind", [pa.float32(), pa.float64()])
@pytest.mark.parametrize("nullable", [True, False])
def test_lists_of_floats_cross_pages_and_row_groups_beside_other_columns(kind, nullable, tmp_path):
    rows, path = np.arange(3_000 * 40, dtype=np.float32).reshape(-1, 40), tmp_path / "rows.parquet"
    lists = pa.field("emb", pa.list_(pa.field("item", kind, nullable)), nullable)
    schema = pa.schema([("before", pa.list_(kind)), ("id", pa.int64()), lists, ("after", pa.string())])

    def write(vectors):
        columns = [[[0.5] * (row % 3) for row in range(3_000)], 7 * np.arange(3_000), vectors, ["a"] * 3_000]
        pq.write_table(pa.table(columns, schema=schema), path, row_group_size=701, data_page_size=999)

    write(rows.tolist())
    index = bbc.Index.build_file(path, tmp_path / "rows.bbc", id_column="id")
    np.testing.assert_array_equal(index.get(7 * np.arange(3_000)), rows)

    # The two rows together have the length of two good ones.
    faults = [([1.0] * 39, [1.0] * 41, "has 39 values"), ([], [1.0] * 80, "has 0 values")]
    if nullable:
        faults += [(None, [1.0] * 79, "is null"), ([None] + [1.0] * 39, [1.0] * 40, "holds a null")]
    for first, second, cause in faults:
        write([*rows[:1_500].tolist(), first, second, *rows[1_502:].tolist()])
        with pytest.raises(ValueError, match=f"row 1500: .*{cause}"):
            bbc.read_vectors(path)
