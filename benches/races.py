"""Tables and a plot of side_by_side.py's races."""

from pathlib import Path
from typing import Any

from tables import Row, figure, times

Race = dict[tuple[str, int], dict[str, float]]
"""For a data set and k, each system's milliseconds a query."""

PEERS = {"faiss-pq": "Faiss", "faiss-pqr": "Faiss", "scann": "ScaNN", "lorann": "LoRANN"}
OURS = {"bbc": "bbc", "bbc-ids": "bbc, ids only", "bbc-best": "bbc, any SIMD"}
NAMES = PEERS | {"gemm": "NumPy"} | OURS


def race_of(runs: dict[str, list[dict[str, Any]]]) -> Race:
    race: Race = {}
    for data, rows in runs.items():
        for row in rows:
            if row["ms"]:
                race.setdefault((data, row["k"]), {})[row["system"]] = row["ms"]
    return race


def fastest_peer(took: dict[str, float]) -> float:
    return min(took[system] for system in PEERS if system in took)


def table(race: Race) -> list[Row]:
    def cell(system: str, took: dict[str, float]) -> str:
        lead = f" ({times(fastest_peer(took) / took[system])})" if system in OURS else ""
        return figure(took[system]) + lead

    return [
        {"Data": f"`{data}`", "k": f"{k:,}"}
        | {name: cell(system, took) for system, name in NAMES.items() if system in took}
        for (data, k), took in race.items()
    ]


def headline(single: Race, batch: Race) -> list[Row]:
    return [
        {
            "Speed of bbc": f"`{data}`, k = {k:,}",
            "One query, over the fastest peer": times(fastest_peer(single[data, k]) / single[data, k]["bbc"]),
            "A batch, over the fastest peer": times(fastest_peer(took) / took["bbc"]),
            "A batch, over exact NumPy": times(took["gemm"] / took["bbc"]),
        }
        for (data, k), took in batch.items()
    ]


def plot(race: Race, path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "bbc", "font.size": 9})
    sheet, panels = plt.subplots(len(race) // 2, 2, figsize=(9, len(race)), layout="constrained")
    for ((data, k), took), panel in zip(race.items(), panels.flat, strict=True):
        systems = [system for system in NAMES if system in took and system != "bbc-best"]
        colours = ["#1f6fb4" if system in OURS else "#a0a0a0" for system in systems]
        bars = panel.barh([NAMES[system] for system in systems], [took[system] for system in systems], color=colours)
        panel.bar_label(bars, fmt=lambda ms: f"{figure(ms)} ms", padding=3)
        panel.set(title=f"{data}, k = {k:,}", xlim=(0, 1.2 * max(took.values())), xticks=[])
        panel.invert_yaxis()
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    sheet.savefig(path, metadata={"Date": None})
