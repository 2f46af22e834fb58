"""Where searches run: in processes of this machine, or on a Dask cluster."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from threading import Lock
from typing import ClassVar, Protocol

from nsmverify.api.finding import Finding
from nsmverify.batch.worker import Task, Worker, run_alone
from nsmverify.errors import InputError

_CONNECT_SECONDS = 10


class Pool(Protocol):
    remote: ClassVar[bool]
    """Whether its findings come from other machines, and so must be proved again here."""

    def submit(self, task: Task) -> Future[Finding]: ...

    def interrupt(self) -> None:
        """Cancel what waits. What is under way ends soon, with its best if it can."""

    def close(self) -> None: ...


class LocalPool:
    """A worker that dies takes only its own task with it."""

    remote: ClassVar[bool] = False

    def __init__(self, size: int) -> None:
        self._threads = ThreadPoolExecutor(size)
        self._lock = Lock()
        self._interrupted = False
        self._all: list[Worker] = []
        self._idle: list[Worker] = []

    def submit(self, task: Task) -> Future[Finding]:
        return self._threads.submit(self._run, task)

    def interrupt(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._interrupted = True
        for worker in self._all:
            worker.interrupt()

    def close(self) -> None:
        self.interrupt()
        for worker in self._all:
            worker.close()
        self._threads.shutdown()

    def _run(self, task: Task) -> Finding:
        with self._lock:
            if self._interrupted:
                raise ChildProcessError("the search was not started")
            if not self._idle:
                self._idle.append(Worker())
                self._all.append(self._idle[0])
            worker = self._idle.pop()
        try:
            finding = worker.run(task)
        except Exception:
            worker.close()
            raise
        self._idle.append(worker)
        return finding


class ClusterPool:
    """Dask gives the task of a worker that is lost to another."""

    remote: ClassVar[bool] = True

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--scheduler needs Dask; install nsmverify with its extra: pip install ".[cluster]"'
            ) from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler {address}: {error}") from None
        self._executor = self._client.get_executor(pure=False)
        self._futures: list[Future[Finding]] = []

    def submit(self, task: Task) -> Future[Finding]:
        self._futures.append(self._executor.submit(run_alone, task))
        return self._futures[-1]

    def interrupt(self) -> None:
        for future in self._futures:
            future.cancel()

    def close(self) -> None:
        with suppress(OSError):
            self._client.close()
