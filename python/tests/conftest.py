"""The one way in which tests start Ray: on loopback, and kept from cloud metadata addresses."""

import contextlib
import ctypes
import os
import socket
import struct
import sys
import tempfile
from pathlib import Path

import pytest

# Ray reads these when it is first imported. The second binds it to loopback, on any system.
os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
os.environ.pop("RAY_ADDRESS", None)

CLONE_NEWNET = 0x4000_0000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


@contextlib.contextmanager
def only_loopback():
    """Gives this thread, and all that it starts, a network of their own, where that is allowed."""
    if sys.platform != "linux":
        yield
        return
    import fcntl

    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net", "rb") as outside:
        if libc.unshare(CLONE_NEWNET) != 0:
            yield
            return
        try:
            with socket.socket() as handle:
                fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
            yield
        finally:
            libc.setns(outside.fileno(), CLONE_NEWNET)


@pytest.fixture(scope="module")
def cluster():
    """A Ray of two local nodes, connected."""
    # Ray's sockets need a shorter path than pytest's folders have.
    home = tempfile.TemporaryDirectory(ignore_cleanup_errors=True, dir="/tmp")
    with home, pytest.MonkeyPatch.context() as patch, only_loopback():
        # Even with usage reports off, Ray asks cloud metadata addresses which cloud it is on, unless this exists.
        Path(home.name, "ray_bootstrap_config.yaml").write_text("{}")
        patch.setenv("HOME", home.name)
        patch.setenv("RAY_TMPDIR", home.name)
        import ray
        from ray.cluster_utils import Cluster

        cluster = Cluster()
        try:
            cluster.add_node(num_cpus=1, include_dashboard=False)
            cluster.add_node(num_cpus=1)
            cluster.connect()
            yield cluster
        finally:
            ray.shutdown()
            cluster.shutdown()
