"""A disk that really fills up: a small file system that only the test's own process sees."""

import subprocess
import sys

import pytest

SCRIPT = """
import errno, os, subprocess, sys
import bbc
import numpy as np

rng = np.random.default_rng(0)
rows = rng.standard_normal((6_000, 64), np.float32)
np.save("rows.npy", rows)
np.save("queries.npy", rows[:200])
bbc.Index.build(rows[:3_000]).save("disk/a.bbc")
before = open("disk/a.bbc", "rb").read()
with open("disk/filler", "wb") as filler:
    room = os.statvfs("disk")
    filler.write(bytes(room.f_bavail * room.f_frsize - 20_000))

def check_nothing_is_lost():
    assert sorted(os.listdir("disk")) == ["a.bbc", "filler"]
    assert open("disk/a.bbc", "rb").read() == before

index = bbc.Index.open("disk/a.bbc")
index.add(rows[3_000:3_100])
found = index.search(rows[0], 500)
for call in [
    lambda: index.save("disk/a.bbc"),
    index.compact,
    lambda: index.add(rows),
    lambda: bbc.Index.build_file("rows.npy", "disk/a.bbc"),
]:
    try:
        call()
        sys.exit("the call went through")
    except OSError as error:
        assert error.errno == errno.ENOSPC, error
    check_nothing_is_lost()
    assert len(index) == 3_100 and np.array_equal(index.search(rows[0], 500), found)

for line in [
    "build rows.npy -o disk/a.bbc",
    "add disk/a.bbc queries.npy",
    "compact disk/a.bbc",
    *(f"search disk/a.bbc queries.npy -k 3000 -o disk/hits.{kind}" for kind in ["npy", "npz", "parquet", "csv"]),
]:
    done = subprocess.run([sys.executable, "-m", "bbc", *line.split()], capture_output=True, text=True)
    assert done.returncode == 1 and "No space left" in done.stderr and "disk" in done.stderr, (line, done.stderr)
    check_nothing_is_lost()

os.remove("disk/filler")
index.save("disk/a.bbc")
assert len(bbc.Index.open("disk/a.bbc", verify=True)) == 3_100
"""


def on_small_disk(folder, *command):
    mount = 'mount -t tmpfs -o size=4m none disk && exec "$@"'
    line = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh", *command]
    return subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=120, check=False)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's mount namespaces")
def test_a_full_disk_loses_nothing(tmp_path):
    (tmp_path / "disk").mkdir()
    if on_small_disk(tmp_path, "true").returncode != 0:
        pytest.skip("this user may not make a mount namespace")
    done = on_small_disk(tmp_path, sys.executable, "-c", SCRIPT)
    assert done.returncode == 0, done.stderr
