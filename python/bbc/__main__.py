"""The `bbc` command, which `python -m bbc` runs too."""

import signal
import sys

from . import _native


def main() -> int:
    """Runs the command on `sys.argv` and returns its exit status."""
    # Python's handler would only take note of Ctrl-C until the command has returned.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.run_command(["bbc", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
