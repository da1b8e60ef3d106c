"""The package's documentation, examples and type stubs are true."""

import doctest
import inspect
import re
import subprocess
import sys

import bbc
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from snippets import ROOT, blocks, run_page, run_python


@pytest.mark.parametrize(
    "page", ["../README.md", "curating.md", "documents.md", "recommending.md", "python.md", "faiss.md"]
)
def test_the_snippets_of_a_page_run(page, tmp_path):
    run_page(page, tmp_path)


def test_the_commands_of_their_page_run(tmp_path):
    run_page("command.md", tmp_path)
    lines = "".join(blocks("command.md", "sh")).replace("bbc demo", "bbc demo --rows 20000")
    script = f'bbc() {{ "$0" -m bbc "$@"; }}\n{lines}'
    subprocess.run(["sh", "-ec", script, sys.executable], cwd=tmp_path, timeout=300, check=True)
    assert len(bbc.Index.open(tmp_path / "base.bbc")) < 200_000


def test_the_first_commands_of_the_readme_run(tmp_path):
    (tmp_path / "corpus").mkdir()
    rows, urls = np.random.default_rng(0).normal(size=(500, 32)), [f"doc/{row}" for row in range(500)]
    rows[-1] = rows[9]
    np.save(tmp_path / "test.npy", rows[-2])
    pq.write_table(pa.table({"url": urls, "emb": list(rows)}), tmp_path / "corpus" / "0.parquet")
    np.save(tmp_path / "seeds.npy", rows[:3])
    script = f'bbc() {{ "$0" -m bbc "$@"; }}\n{blocks("../README.md", "sh")[0]}'
    subprocess.run(["sh", "-ec", script, sys.executable], cwd=tmp_path, timeout=300, check=True)
    assert pq.read_table(tmp_path / "subset.parquet")["url"].to_pylist() == urls[:-2]


@pytest.mark.parametrize("module", [bbc, inspect.getmodule(bbc.top_k)])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize(
    ("example", "figure", "least"),
    [("mine_training_data", "on topic", 0.8), ("rerank_candidates", "k = 10,000", 0.8), ("recommend", "recall", 0.93)],
)
def test_an_example_reaches_its_goal(example, figure, least, tmp_path):
    output = run_python(tmp_path, ROOT / "examples" / f"{example}.py", "--rows", "50000")
    shares = re.findall(rf"{figure}: ([\d.]+)%", output)
    assert shares
    assert all(float(share) / 100 >= least for share in shares), output


def test_the_stubs_match_the_native_module(tmp_path):
    assert "Success" in run_python(tmp_path, "-m", "mypy.stubtest", "bbc._native")


def test_everything_public_has_a_docstring():
    members = [getattr(kind, name) for kind in (bbc.Index, bbc.DocumentIndex) for name in dir(kind) if name[0] != "_"]
    assert all(item.__doc__ for item in members + [getattr(bbc, name) for name in bbc.__all__])


def test_ray_is_optional(tmp_path):
    code = """
import sys
sys.modules["ray"] = None
import bbc
try: bbc.ray
except ImportError as error: print(error)
"""
    assert "bbc-ann[ray]" in run_python(tmp_path, "-c", code)


def test_the_module_runs_the_command(tmp_path):
    assert run_python(tmp_path, "-m", "bbc", "--version").split() == ["bbc", bbc.__version__]
