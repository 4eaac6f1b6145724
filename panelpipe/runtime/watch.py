"""Waits for tasks on a cluster, which may have no workers yet, gain some with another version, or go away."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from panelpipe import __version__
from panelpipe.errors import InputError, Unreachable
from panelpipe.runtime.waiting import Wait

if TYPE_CHECKING:
    from distributed import Client, Future

POLL_SECONDS = 1.0
ANSWER_SECONDS = 30.0
_checked: "WeakKeyDictionary[Client, set[str]]" = WeakKeyDictionary()
last_threads: "WeakKeyDictionary[Client, int]" = WeakKeyDictionary()


class Watch:
    def __init__(self, client: "Client") -> None:
        self.client = client
        self.n_threads = 0
        self._wait = Wait(quiet_seconds=POLL_SECONDS)

    def look(self) -> None:
        """Count the threads, and check the version of every process that this client has not met."""
        self.n_threads = 0
        try:
            workers = self.client.nthreads(callback_timeout=ANSWER_SECONDS)
            self._check_versions(list(workers))
        except TimeoutError:
            self._wait.goes_on("The cluster does not answer")
            return
        except OSError as error:
            raise _lost(error) from None
        self.n_threads = last_threads[self.client] = sum(workers.values())
        if workers:
            self._wait = Wait(quiet_seconds=POLL_SECONDS)
        else:
            self._wait.goes_on("The cluster has no workers")

    def first_done(self, futures: Sequence["Future"]) -> "Future | None":
        """None after a short while. Workers are checked last, so that a result of a wrong one is never used."""
        from distributed import wait

        with suppress(TimeoutError):
            wait(futures, timeout=POLL_SECONDS, return_when="FIRST_COMPLETED")
        done = next((future for future in futures if future.done()), None)
        if done is not None and done.cancelled():
            done.result()  # raises with the reason, at once; a scheduler that is gone takes long to ask
        self.look()
        return done

    def _check_versions(self, workers: list[str]) -> None:
        def installed() -> str | None:  # nested, so that it travels by value to a worker that lacks the package
            try:
                return str(__import__("panelpipe").__version__)
            except ImportError:
                return None

        checked, versions = _checked.setdefault(self.client, set()), {}
        if new := [worker for worker in workers if f"The worker at {worker}" not in checked]:
            # One that is leaving fails to answer.
            answers = self.client.run(installed, workers=new, on_error="ignore")
            versions = {f"The worker at {worker}": version for worker, version in answers.items()}
        if "The scheduler" not in checked:
            versions["The scheduler"] = self.client.run_on_scheduler(installed)
        for place, version in versions.items():
            if version != __version__:
                has = "does not have panelpipe" if version is None else f"has panelpipe {version}"
                raise InputError(f"{place} {has}. Install panelpipe {__version__} on the scheduler and every worker.")
        checked.update(versions)


@contextmanager
def watching(client: "Client") -> Iterator[Watch]:
    """Within the block, a failure of the cluster itself becomes one sentence."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        watch = Watch(client)
        if client not in _checked:
            watch.look()
        yield watch
    except KilledWorker as error:
        raise Unreachable(
            f"Every worker that took up the task {error.task} died. Most often they lack memory: see their logs."
        ) from None
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise _lost(error) from None
        raise


def _lost(error: Any) -> Unreachable:
    reason = getattr(error, "reason", None) or type(error).__name__
    return Unreachable(f"The Dask scheduler was lost, or cancelled the work ({reason}). Check it, and run again.")
