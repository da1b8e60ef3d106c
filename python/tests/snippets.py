"""Runs the code blocks of a documentation page."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def blocks(name, language):
    found = re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / "docs" / name).read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    assert found
    return found


def run_page(name, folder):
    """Runs the Python blocks in order, as one script, and returns what it printed."""
    return run_python(folder, "-c", "\n".join(blocks(name, "python")))


def run_python(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=300, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
