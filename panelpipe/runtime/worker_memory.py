"""Lets the workers of a local cluster reuse their arrays' memory, and give it back when they run short.

With Dask's default, glibc maps every array afresh, which can double a task's time. Reuse alone is unsafe: freed memory
still counts against a worker's limit, and a worker that pauses for it never resumes.
"""

import psutil
from distributed import Worker, WorkerPlugin
from tornado.ioloop import PeriodicCallback

from panelpipe.runtime.allocator import KEPT_BYTES, LARGEST_REUSED, c_function

REUSE = {"MALLOC_TRIM_THRESHOLD_": KEPT_BYTES, "MALLOC_MMAP_THRESHOLD_": LARGEST_REUSED}
RETURN_ABOVE = 0.5
"""The share of a worker's limit. Dask starts to spill at 0.6 and pauses at 0.8."""
MILLISECONDS = 100


class ReturnFreedMemory(WorkerPlugin):
    def setup(self, worker: Worker) -> None:
        trim = c_function("malloc_trim")
        limit, process = worker.memory_manager.memory_limit, psutil.Process()
        if trim is None or not limit:
            return

        def check() -> None:
            if process.memory_info().rss > RETURN_ABOVE * limit:
                trim(0)

        worker.periodic_callbacks["return-freed-memory"] = callback = PeriodicCallback(check, MILLISECONDS)
        callback.start()
