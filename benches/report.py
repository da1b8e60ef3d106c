"""Measures every figure of the manual, and writes its tables and plots: `cargo xtask report [SECTION ...]`.

Each measurement has a process of its own. bbc is held to AVX2. A machine with AVX-512 adds columns for "any SIMD".
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import races
from tables import Row, figure, filled, joined, markdown, table_in

ROOT = Path(__file__).parent.parent
FAISS = {"tokens": "faiss-pq", "floats": "faiss-pqr"}
# The claims of the `experiment` program that the manual repeats, and their values of k.
CLAIMS = {
    "Speed of greedy over rabitq-heap, ids": "Speed of `greedy` over `rabitq-heap`",
    "Speed of early over pq-heap, ids": "Speed of `early` over `pq-heap`",
    "Speed of greedy over hnsw, 500000 rows": "Speed of `greedy` over HNSW",
    "Speed of buckets over plain-heap": "Speed of the collector over a heap",
    "Speed of buckets over reservoir": "The same over a reservoir",
    "Rows re-ranked, greedy over rabitq-heap": "Rows re-ranked, `greedy` over `rabitq-heap`",
    "Rows re-ranked, greedy over minimal": "The same over `minimal`",
    "Speed of re-ranking, greedy over rabitq-heap": "Speed of RaBitQ's re-ranking",
    "Speed of re-ranking, early over pq-heap": "Speed of PQ's re-ranking",
    "Threshold gap, % of the distance": "The threshold's gap, %",
    "Speed of auto over rabitq-heap, ids": "Speed of `auto` over `rabitq-heap`",
}
CLAIM_KS = (100, 10_000, 100_000)

Tables = dict[str, list[Row]]


@dataclass(frozen=True)
class Bench:
    data: Path
    documents_python: str
    indexes: Path
    """A folder for bbc's indexes, which are built once in each run."""

    def run(self, script: str, *args: object, any_simd: bool = False) -> list[Any]:
        python = self.documents_python if script == "documents.py" else sys.executable
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "rows.json")
            call([python, ROOT / "benches" / script, *args, "--json", out], any_simd)
            return list(json.loads(out.read_text()))

    def compare(self, data: str, *args: object, any_simd: bool = False) -> list[Any]:
        index = self.indexes / f"{data}.bbc"
        return self.run("side_by_side.py", self.data / data, "--index", index, *args, any_simd=any_simd)

    def measure(self, name: str, data: str = "tokens", any_simd: bool = False) -> list[Row]:
        return self.compare(data, "--measure", name, any_simd=any_simd)

    def passages(self, name: str, any_simd: bool = False) -> list[Row]:
        return self.run("documents.py", self.data / "passages", "--measure", name, any_simd=any_simd)


def call(command: list[Any], any_simd: bool) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "BBC_SIMD"}
    subprocess.run([*map(str, command)], env=environment | ({} if any_simd else {"BBC_SIMD": "avx2"}), check=True)


def has_avx512() -> bool:
    return "avx512f" in Path("/proc/cpuinfo").read_text().split()


def peers(bench: Bench) -> Tables:
    def race(data: str, extra: str, *options: str) -> list[Any]:
        common = ["-k", 10_000, 100_000, "--rounds", 3, *options, "--systems"]
        # All five indexes and a batch's results would not fit 24 GB, so the slowest peer runs alone.
        rows = bench.compare(data, *common, "bbc", extra, "scann", "lorann") + bench.compare(data, *common, FAISS[data])
        best = bench.compare(data, *common, "bbc", any_simd=True) if has_avx512() else []
        return rows + [row | {"system": "bbc-best"} for row in best]

    single = races.race_of({data: race(data, "bbc-ids") for data in FAISS})
    batch = races.race_of({data: race(data, "gemm", "--batch") for data in FAISS})
    races.plot(single, ROOT / "docs/plots/peers.svg")
    return {"single": races.table(single), "batch": races.table(batch), "headline": races.headline(single, batch)}


def recall(bench: Bench) -> Tables:
    sets = "tokens", "sentences", "floats"
    return {
        "recall": joined({f"`{data}`": bench.measure("recall", data) for data in sets}, keys=2),
        "small-k": [{"Data": f"`{data}`"} | row for data in sets for row in bench.measure("small-k", data)],
    }


def duplicates(bench: Bench) -> Tables:
    parts = {"{}": bench.measure("duplicates-peers"), "bbc": bench.measure("duplicates")}
    if has_avx512():
        parts["bbc, any SIMD"] = bench.measure("duplicates", any_simd=True)
    return {"duplicates": joined(parts, keys=2)}


def documents(bench: Bench) -> Tables:
    tables = {f"documents-{name}": bench.passages(name) for name in ("build", "stores", "search", "score", "growth")}
    best = bench.passages("stores", any_simd=True) if has_avx512() else []
    tables["documents-stores"] += [row | {"System": f"{row['System']}, any SIMD"} for row in best]
    return tables


def paper(bench: Bench) -> Tables:
    rows: dict[str, Row] = {subject: {"Figure": name} for subject, name in CLAIMS.items()}
    for data in "tokens", "sift":
        out, kept = ROOT / "target/experiments" / data, ROOT / "docs/plots/paper" / data
        program = ["cargo", "run", "--release", "--package", "bbc-benches", "--bin", "experiment", "--"]
        call([*program, "all", "--data", bench.data / data, "--queries", 16, "--out", out], any_simd=False)
        shutil.copytree(out, kept, ignore=shutil.ignore_patterns("*.json"), dirs_exist_ok=True)
        # The experiment with HNSW repeats some claims on fewer rows, so it comes first and is overwritten.
        for path in sorted(out.glob("*.json"), key=lambda path: path.stem != "hnsw"):
            for claim in json.loads(path.read_text())["claims"]:
                if claim["subject"] in rows:
                    cell = ", ".join(figure(value) for k, value in claim["ours"] if k in CLAIM_KS)
                    rows[claim["subject"]] |= {"The paper": claim["paper"], f"`{data}`": cell}
    return {"claims": list(rows.values())}


def plain(*names: str) -> Callable[[Bench], Tables]:
    return lambda bench: {name: bench.measure(name) for name in names}


SECTIONS: dict[str, Callable[[Bench], Tables]] = {
    "peers": peers,
    "threads": plain("threads"),
    "recall": recall,
    "filters": plain("filter", "exclude"),
    "disk": plain("cold"),
    "mining": plain("mine", "mine-options"),
    "duplicates": duplicates,
    "documents": documents,
    "changes": plain("change"),
    "scale": plain("scale"),
    "small-calls": plain("small-calls"),
    "python": lambda bench: {"python": bench.run("python_calls.py")},
    "shards": lambda bench: {"shards": bench.run("ray_shards.py", bench.data / "sift")},
    "paper": paper,
}
# The data sets of those sections that do not just read `tokens`.
DATA_SETS = {
    "peers": ["tokens", "floats"],
    "recall": ["tokens", "sentences", "floats"],
    "documents": ["passages"],
    "python": [],
    "shards": ["sift"],
    "paper": ["tokens", "sift"],
}
PERFORMANCE = "docs/performance.md"
PAGES = {"headline": "README.md", "claims": "docs/paper.md"}


def write(name: str, text: str) -> None:
    page = ROOT / PAGES.get(name, PERFORMANCE)
    page.write_text(filled(page.read_text(), name, text))


def machine() -> str:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    cpu = {name.strip(): value.strip() for name, _, value in lines}
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    simd = "with" if has_avx512() else "without"
    return f"{cpu['model name']} (family {cpu['cpu family']}) {simd} AVX-512, {os.cpu_count()} cores, {memory:.0f} GB"


def note_machine(section: str) -> None:
    """Moves a section to this machine's row of the table of machines."""
    rows = table_in((ROOT / PERFORMANCE).read_text(), "machines")
    machines = {name.strip("`"): row["Machine"] for row in rows for name in row["Sections"].split(", ")}
    machines[section] = machine()
    sections: dict[str, list[str]] = {}
    for name in filter(machines.__contains__, SECTIONS):
        sections.setdefault(machines[name], []).append(f"`{name}`")
    write("machines", markdown([{"Machine": each, "Sections": ", ".join(names)} for each, names in sections.items()]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the data sets")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--documents-python", default=sys.executable, help="the interpreter with the document peers")
    args = parser.parse_intermixed_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)}: choose from {', '.join(SECTIONS)}")
    sections = args.sections or list(SECTIONS)
    needed = {name for section in sections for name in DATA_SETS.get(section, ["tokens"])}
    if missing := sorted(name for name in needed if not (args.data / name).is_dir()):
        parser.error(f"{args.data} lacks {', '.join(missing)}: docs/datasets.md says how to make them")
    args.data.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=args.data) as indexes:
        bench = Bench(args.data, args.documents_python, Path(indexes))
        for section in sections:
            for name, rows in SECTIONS[section](bench).items():
                write(name, markdown(rows))
            note_machine(section)


if __name__ == "__main__":
    main()
