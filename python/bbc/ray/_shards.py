"""The driver's handle on the actors: where they run, and how long they are waited for."""

import random
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ._layout import Manifest, shard_file
from ._shard import Shard

# A query that kills its actor, for want of memory say, must not be tried for ever.
_RETRIES = 5
# With any of these options, the user has said where the actors go.
_PLACING = ("scheduling_strategy", "label_selector", "resources", "accelerator_type", "num_cpus", "num_gpus", "memory")


class ShardError(OSError):
    """A shard could not answer, so there is no whole result. `shard` is its number."""

    shard: int


class Call(NamedTuple):
    shard: int
    method: str
    arguments: tuple[object, ...] = ()


def node_cpus() -> dict[str, int]:
    """The CPUs of each living node that has any."""
    cpus = {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]}  # type: ignore[no-untyped-call]
    return {node: count for node, count in cpus.items() if count}


class Shards:
    """One actor for each shard. Ray restarts one that dies on its node; if the node dies, the shard moves."""

    def __init__(
        self, folder: Path, manifest: Manifest, mmap: bool, threads: int, timeout: float, options: Mapping[str, Any]
    ) -> None:
        self._files = [shard_file(folder / manifest.build, shard) for shard in range(len(manifest.rows))]
        self._manifest, self._mmap, self._threads, self._timeout = manifest, mmap, threads, timeout
        self._options = options
        self._class: Any = ray.remote(concurrency_groups={"ping": 1})(Shard)  # type: ignore[call-overload]
        self._nodes: dict[int, str] = {}
        cpus = {} if any(options.get(name) for name in _PLACING) else node_cpus()
        self.actors = [self._spawn(shard, cpus) for shard in range(len(self._files))]
        try:
            self.ask(Call(shard, "open") for shard in range(len(self.actors)))
        except BaseException:
            self.close()
            raise

    def _spawn(self, shard: int, cpus: dict[str, int]) -> Any:
        """Starts an actor on the node that has the fewest. Ray itself spreads only actors that reserve resources."""
        options = {"num_cpus": 0, "scheduling_strategy": "SPREAD", "max_restarts": -1, "max_task_retries": _RETRIES}
        options |= self._options
        if cpus:
            taken = list(self._nodes.values())
            self._nodes[shard] = min(cpus, key=lambda node: (taken.count(node), -cpus[node], random.random()))
            options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(self._nodes[shard], soft=False)
        about = self._files[shard], self._manifest.rows[shard], self._manifest.text_ids
        return self._class.options(**options).remote(*about, self._mmap, self._threads)

    def ask(self, calls: Iterable[Call]) -> list[Any]:
        """Makes the calls side by side, and gives their results in order."""
        started = [(call, self.actors[call.shard], self._start(call)) for call in calls]
        return [self._result(*each) for each in started]

    def _start(self, call: Call) -> Any:
        return getattr(self.actors[call.shard], call.method).remote(*call.arguments)

    def _result(self, call: Call, actor: Any, result: Any) -> Any:
        shard = call.shard
        while True:
            try:
                return self._wait(actor, result)
            except RayError as error:
                if actor is self.actors[shard] and not self._move(shard):
                    cause = error.cause if isinstance(error, RayTaskError) else error
                    reason = str(cause).strip().partition("\n")[0] or type(cause).__name__
                    lost = ShardError(f"shard {shard} ({self._files[shard]}) cannot answer: {reason}")
                    lost.shard = shard
                    raise lost from error
            actor, result = self.actors[shard], self._start(call)

    def _wait(self, actor: Any, result: Any) -> Any:
        """Waits for as long as the actor shows signs of life."""
        while not ray.wait([result], timeout=min(1, self._timeout))[0]:
            ping = actor.ping.options(concurrency_group="ping").remote()
            if not ray.wait([result, ping], timeout=self._timeout)[0]:
                raise GetTimeoutError(f"its actor has not run for {self._timeout:g} seconds")
        return ray.get(result)

    def _move(self, shard: int) -> bool:
        """Starts the shard elsewhere, if its node has died and another is left."""
        cpus = node_cpus()
        if shard not in self._nodes or self._nodes[shard] in cpus or not cpus:
            return False
        ray.kill(self.actors[shard])
        self.actors[shard] = self._spawn(shard, cpus)
        return True

    def close(self) -> None:
        actors, self.actors = self.actors, []
        if ray.is_initialized():
            for actor in actors:
                ray.kill(actor)
