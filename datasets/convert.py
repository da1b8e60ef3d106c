"""Turn source files into base.npy and query.npy (float32), a batch at a time. `cargo xtask dataset get` runs this."""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

BATCH_ROWS = 8192


@dataclass(frozen=True)
class Output:
    """Where the vectors go, how many the base takes, and whether they are scaled to unit length."""

    folder: Path
    rows: int
    dim: int
    unit: bool

    def write(self, name: str, batches: Iterable[np.ndarray], rows: int) -> None:
        """Write the first `rows` rows of `batches`."""
        missing = rows
        with (self.folder / name).open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": (rows, self.dim)}
            np.lib.format.write_array_header_1_0(file, header)
            for batch in batches:
                vectors = np.asarray(batch[:missing], dtype="<f4")
                if vectors.shape[1:] != (self.dim,):
                    raise ValueError(f"the source's rows have shape {vectors.shape[1:]}, not ({self.dim},)")
                if self.unit:
                    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
                    vectors = vectors / np.where(norms > 0, norms, np.float32(1))
                file.write(vectors.tobytes())
                missing -= len(vectors)
                if not missing:
                    return
        raise ValueError(f"the source holds only {rows - missing} of the {rows} rows of {name}")


def slices(matrix: Any) -> Iterator[np.ndarray]:
    for start in range(0, len(matrix), BATCH_ROWS):
        yield matrix[start : start + BATCH_ROWS]


def from_matrices(base: Any, query: Any, output: Output) -> None:
    output.write("base.npy", slices(base), output.rows)
    output.write("query.npy", slices(query), len(query))


def parquet_batches(paths: list[Path], column: str, dim: int) -> Iterator[np.ndarray]:
    for path in paths:
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            if column not in file.schema_arrow.names:
                raise ValueError(f"{path} has no column {column!r}")
            for batch in file.iter_batches(BATCH_ROWS, columns=[column]):
                lists = batch.column(0)
                values = lists.flatten()
                if values.null_count or (pc.list_value_length(lists).to_numpy(zero_copy_only=False) != dim).any():
                    raise ValueError(f"{path} has a row that is not {dim} numbers")
                yield values.to_numpy().reshape(-1, dim)


def from_parquet(paths: list[Path], column: str, queries: int, output: Output) -> None:
    """Take the queries at random from among the first rows, and leave them out of the base."""
    is_query = np.zeros(output.rows + queries, dtype=bool)
    rng = np.random.default_rng(0)
    is_query[rng.choice(len(is_query), queries, replace=False)] = True
    held_out = []

    def base_batches() -> Iterator[np.ndarray]:
        left = is_query
        for batch in parquet_batches(paths, column, output.dim):
            vectors = batch[: len(left)]
            chosen, left = left[: len(vectors)], left[len(vectors) :]
            held_out.append(vectors[chosen])
            yield vectors[~chosen]
            if not len(left):
                return

    base = base_batches()
    output.write("base.npy", base, output.rows)
    # The last queries may lie beyond the base's last row.
    for _ in base:
        pass
    # Shuffled, so that the first few queries are a fair sample too.
    output.write("query.npy", [rng.permutation(np.concatenate(held_out))], queries)


def run(args: argparse.Namespace) -> None:
    if args.action == "count":
        print(pq.read_metadata(args.sources[0]).num_rows)
        return
    output = Output(args.out, args.rows, args.dim, args.unit)
    if args.action == "parquet":
        from_parquet(args.sources, args.column, args.queries, output)
    elif args.action == "hdf5":
        with h5py.File(args.sources[0]) as file:
            from_matrices(file["train"], file["test"], output)
    else:
        base, query = (np.load(args.sources[0] / name, mmap_mode="r") for name in ("base.npy", "query.npy"))
        from_matrices(base, query, output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["count", "parquet", "hdf5", "npy"], help="count: a Parquet file's rows")
    parser.add_argument("sources", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, help="the folder to write to")
    parser.add_argument("--rows", type=int)
    parser.add_argument("--dim", type=int)
    parser.add_argument("--unit", action="store_true", help="scale the vectors to unit length")
    parser.add_argument("--column", help="Parquet: the vector column")
    parser.add_argument("--queries", type=int, help="Parquet: the rows to hold out as queries")
    try:
        run(parser.parse_args())
    except (OSError, KeyError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
