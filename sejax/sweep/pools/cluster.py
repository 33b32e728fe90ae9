"""Running batches on a Dask cluster. Dask itself reruns the work of a worker that dies."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sejax.errors import InputError, SweepError
from sejax.sweep import compute
from sejax.sweep.plan import Batch, Capacity
from sejax.sweep.resolve import resolve

_CONNECT_SECONDS = 10
_SPARE_TASKS = 64  # queued beyond the present workers, so that an adaptive cluster grows


class DaskPool:
    """A connection to a scheduler. The workers need sejax, but no access to the results folder."""

    def __init__(self, address: str, notify: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "A scheduler needs the extra sejax[cluster]: pip install distributed."
            ) from None
        self._notify = notify
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Check that it is running."
            ) from None

    def prepare(self, *arguments: Any) -> Any:
        return resolve(*arguments)  # here, where the user's files are

    def capacity(self) -> Capacity:
        if not self._client.nthreads():
            self._notify("Waiting for the cluster's first worker.")
        probe = self._client.submit(_describe_worker, pure=False)
        platform, threads, memory = probe.result()
        return Capacity(platform, self._threads(), threads, memory)

    def run(self, batches: Sequence[Batch], lanes: int) -> Iterator[tuple[Batch, bytes]]:
        """Yield each batch with its file's content. The cluster decides how many run at once."""
        import distributed

        games: dict[bytes, distributed.Future] = {}
        running: dict[distributed.Future, Batch] = {}
        finished = distributed.as_completed(loop=self._client.loop)
        waiting = enumerate(batches)

        def top_up() -> None:
            # A bounded queue, or the workers would fill up with results that await the disk.
            room = 2 * self._threads() + _SPARE_TASKS - len(running)
            for index, batch in itertools.islice(waiting, max(room, 0)):
                game, *others = batch.arguments()
                if game not in games:  # a task, unlike scattered data, outlives its worker
                    games[game] = self._client.submit(bytes, game, priority=1)
                # In order, so that a worker keeps to one compilation for as long as it can.
                options = {"pure": False, "priority": -index}
                future = self._client.submit(_run_batch, games[game], *others, **options)
                running[future] = batch
                finished.add(future)

        top_up()
        for future in finished:
            batch = running.pop(future)
            try:
                content = future.result()
            except distributed.KilledWorker:
                raise SweepError(
                    f"Dask workers keep dying on {batch.pair}. "
                    "If they ran out of memory, lower --memory."
                ) from None
            except (distributed.CancelledError, OSError) as error:
                raise SweepError(f"Lost the Dask scheduler ({error}).") from None
            yield batch, content
            top_up()

    def close(self) -> None:
        self._client.close()

    def _threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))


def _describe_worker() -> tuple[str, int, int]:
    import distributed

    worker, devices = distributed.get_worker(), compute.describe_devices()
    memory = devices.memory or worker.memory_manager.memory_limit or distributed.system.MEMORY_LIMIT
    return devices.platform, worker.state.nthreads, memory


def _run_batch(*arguments: Any) -> bytes:
    compute.use_compilation_cache()
    return compute.run_batch(*arguments)
