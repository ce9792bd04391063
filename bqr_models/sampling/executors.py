"""Running work here or on an executor, behind one interface."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

from bqr_models.errors import InputError


class Jobs:
    """The work handed to one executor. Leaving the context cancels whatever has not started.

    Without an executor, a job runs in this thread when its result is asked for.
    """

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise InputError(
                "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(), or "
                f"a Dask client, not {executor!r}."
            )
        self._executor: Any = executor
        self._waiting: set[Future[Any]] = set()

    @property
    def local(self) -> bool:
        """Whether there is no executor."""
        return self._executor is None

    def submit[T](self, job: Callable[[], T]) -> Callable[[], T]:
        """Start a job, and return the function that waits for its result."""
        if self.local:
            return job
        future = self._executor.submit(job)
        self._waiting.add(future)
        future.add_done_callback(self._waiting.discard)
        return future.result

    def in_order[T](self, started: Iterable[T]) -> Iterator[T]:
        """Start everything now on an executor, and otherwise one thing at a time."""
        return iter(started if self.local else list(started))

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, *_: object) -> None:
        for future in self._waiting.copy():
            future.cancel()
