"""One index in shards on a Ray cluster. Needs `pip install "bbc-ann[ray]"`."""

try:
    import ray as _ray  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('bbc.ray needs Ray: pip install "bbc-ann[ray]"', name=error.name) from error

from ._index import ShardedIndex, Stats
from ._shards import ShardError

__all__ = ["ShardError", "ShardedIndex", "Stats"]

ShardError.__module__ = ShardedIndex.__module__ = Stats.__module__ = __name__
