"""What every measurement gives, rows of a table, and how those are printed and written into the manual."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

Row = dict[str, str]
"""From a column's heading to its cell."""
Rows = Iterator[Row]


def figure(value: float) -> str:
    """Two significant digits, or more if they are whole."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def times(ratio: float) -> str:
    return f"{ratio:.2f}×" if ratio < 2 else f"{figure(ratio)}×"


def publish(rows: Iterable[Row], path: Path | None) -> None:
    """Prints each row as it is measured, and then writes all as JSON."""
    kept = []
    for row in rows:
        print("; ".join(f"{heading}: {cell}" for heading, cell in row.items()), flush=True)
        kept.append(row)
    if path:
        path.write_text(json.dumps(kept, indent=1))


def joined(tables: Mapping[str, list[Row]], keys: int) -> list[Row]:
    """Sets tables side by side. They share their first `keys` columns, and the others get the table's name."""
    rows: dict[tuple[str, ...], Row] = {}
    for name, table in tables.items():
        for row in table:
            shared, own = list(row.items())[:keys], list(row.items())[keys:]
            merged = rows.setdefault(tuple(cell for _, cell in shared), dict(shared))
            merged.update({name.format(heading): cell for heading, cell in own})
    return list(rows.values())


def markdown(rows: list[Row]) -> str:
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, ["---"] * len(headings), *([row.get(heading, "") for heading in headings] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def block(page: str, name: str) -> re.Match[str]:
    """What stands between the comments `<!--NAME-->` and `<!--/NAME-->`."""
    found = list(re.finditer(f"(?<=<!--{re.escape(name)}-->\n).*?(?=<!--/{re.escape(name)}-->)", page, re.DOTALL))
    if len(found) != 1:
        raise ValueError(f"the page has {len(found)} places for the table {name}")
    return found[0]


def filled(page: str, name: str, text: str) -> str:
    start, end = block(page, name).span()
    return page[:start] + text + page[end:]


def table_in(page: str, name: str) -> list[Row]:
    """The rows that `markdown` has written into a page."""
    lines = [line[2:-2].split(" | ") for line in block(page, name)[0].splitlines()]
    return [dict(zip(lines[0], line, strict=True)) for line in lines[2:]]
