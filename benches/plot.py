"""Draws the JSON of side_by_side.py runs as bars: `plot.py OUT.svg tokens.json sift.json`. Needs matplotlib."""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt

NAMES = {"bbc": "bbc, exact scores", "bbc-approx": "bbc, approximate", "bbc-ids": "bbc, ids only"}
KS = (10_000, 100_000)


def main() -> None:
    out, *runs = map(Path, sys.argv[1:])
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "bbc", "font.size": 9})
    figure, panels = plt.subplots(len(runs), len(KS), figsize=(9, 2 * len(runs)), squeeze=False, layout="constrained")
    for run, row_of_panels in zip(runs, panels, strict=True):
        for k, panel in zip(KS, row_of_panels, strict=True):
            times = {row["system"]: row["ms"] for row in json.loads(run.read_text()) if row["k"] == k and row["ms"]}
            colours = ["#1f6fb4" if system in NAMES else "#a0a0a0" for system in times]
            bars = panel.barh([NAMES.get(system, system) for system in times], list(times.values()), color=colours)
            panel.bar_label(bars, fmt="%.1f ms", padding=3)
            panel.set(title=f"{run.stem}, k = {k:,}", xlim=(0, 1.2 * max(times.values())), xticks=[])
            panel.invert_yaxis()
            panel.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(out, metadata={"Date": None})


if __name__ == "__main__":
    main()
