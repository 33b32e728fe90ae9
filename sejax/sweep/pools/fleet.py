"""All the pools of one sweep: one that builds games, and one for each platform that runs them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from sejax.errors import InputError
from sejax.sweep.plan import Batch, Capacity, Finished, Pair, Plan, Resolved
from sejax.sweep.pools.local import LocalPool, may_have_accelerator, requested_platforms
from sejax.sweep.spec import Spec

if TYPE_CHECKING:
    from sejax.sweep.pools.cluster import DaskPool


class Fleet:
    """Games are always built by a local process on the CPU, so this one never loads JAX."""

    def __init__(
        self, spec: Spec, notify: Callable[[str], None], alert: Callable[[str], None]
    ) -> None:
        self._spec = spec
        self.cluster: DaskPool | None = None
        with contextlib.ExitStack() as stack:

            def opened(pool: Any) -> Any:
                return stack.enter_context(contextlib.closing(pool))

            if spec.scheduler is not None:
                from sejax.sweep.pools import cluster

                self.cluster = opened(cluster.DaskPool(spec.scheduler, spec.device, alert))
            only_builds = self.cluster or spec.device == "gpu"
            self._host = opened(LocalPool(1 if only_builds else spec.workers, spec.runs, notify))
            self._candidates = [self.cluster or self._host]
            if not self.cluster and spec.device != "cpu" and may_have_accelerator():
                self._candidates.append(opened(LocalPool(1, 1, notify, accelerated=True)))
            self._stack = stack.pop_all()

    def muster(self) -> None:
        """Wait for the workers, and find out what they offer."""
        if self.cluster:
            self.cluster.expect(self._host.ask("compute:describe_process"))
        self._pools: dict[str, Any] = {}
        self.capacities: dict[str, Capacity] = {}
        for pool in self._candidates:
            capacity = pool.capacity()
            if self._pools.setdefault(capacity.platform, pool) is pool:
                self.capacities[capacity.platform] = capacity
            else:  # the accelerator's plugin found no device
                pool.close()
        if self._spec.device == "gpu" and "gpu" not in self.capacities:
            raise InputError(
                "--device gpu: JAX finds no GPU. Install it with support for yours, as in "
                'pip install "jax[cuda13]", and check JAX_PLATFORMS and CUDA_VISIBLE_DEVICES.'
            )
        excluded = self._spec.device == "gpu" or "cpu" not in (requested_platforms() or ["cpu"])
        if excluded and len(self.capacities) > 1:
            del self.capacities["cpu"]

    def budget(self, platform: str) -> int:
        memory = self.capacities[platform].memory
        asked = self._spec.memory_bytes or memory // 2
        return min(asked, memory) if self.cluster else asked

    def resolve(self) -> Resolved:
        return self._host.ask("resolve:resolve", self._spec, self._largest, budget=self._largest)

    def instance_digests(self, pair: Pair, base_seed: int, instances: Sequence[int]) -> list[str]:
        return self._host.ask("instances:instance_digests", pair.game, base_seed, instances)

    def format_1_digests(self, pair: Pair) -> set[str]:
        return self._host.ask("instances:format_1_digests", pair.game)

    def run(self, plan: Plan) -> Iterator[tuple[Batch, Finished]]:
        return self._pools[plan.capacity.platform].run(plan.batches, plan.lanes)

    def run_one(self, batch: Batch) -> bytes:
        ((_, finished),) = self._pools[batch.pair.platform].run([batch], 1)
        return finished.content

    def close(self) -> None:
        self._stack.close()

    @property
    def _largest(self) -> int:
        return max(map(self.budget, self.capacities))
