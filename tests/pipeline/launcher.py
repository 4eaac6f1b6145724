"""Starts runs as real processes that send themselves a signal just before a chosen change to the disk.

Each is forked from one process that has already imported everything, so that a test can afford dozens.
"""

import json
import os
import subprocess
import sys
import traceback

from tests.pipeline.project import ROOT

_CHANGES = ("os.mkdir", "os.rename", "os.link", "os.symlink", "os.remove", "os.rmdir")


class Launcher:
    def __init__(self):
        command = [sys.executable, "-m", __name__]
        self._process = subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def start(self, project, log, signal=None, step=None, output=None):
        """The run's process id. `log` gets a line for each change to the disk, and whatever the run prints."""
        return self._ask("start", str(project.file), str(log), signal, step, output and str(output))

    def wait(self, pid):
        """Until the run ends or is stopped. Gives its exit status, or minus the signal."""
        return self._ask("wait", pid)

    def close(self):
        self._process.communicate(timeout=60)

    def _ask(self, *request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())


def _run(file, log, signal, step, output):
    from panelpipe.pipeline.run import run_pipeline

    sys.stdout = sys.stderr = open(log, "w", buffering=1)  # noqa: SIM115
    steps = iter(range(10**9))

    def watch(event, given):
        writes = event == "open" and given[2] & (os.O_WRONLY | os.O_RDWR) and "__pycache__" not in str(given[0])
        if writes or (event in _CHANGES and not (event == "os.mkdir" and os.path.exists(given[0]))):
            print("change", event, *given[:2])
            if next(steps) == step:
                os.kill(os.getpid(), signal)

    sys.addaudithook(watch)
    print(run_pipeline(file, output))


def _serve():
    import dask
    import rich.table  # noqa: F401

    import panelpipe.families.dynamic
    import panelpipe.pipeline.run  # noqa: F401
    from panelpipe.runtime.execution import compute

    dask.config.set(scheduler="synchronous")  # threads do not survive a fork
    compute(dask.delayed(int)())
    running = set()
    for line in sys.stdin:
        verb, *given = json.loads(line)
        if verb == "wait":
            status = os.waitpid(given[0], os.WUNTRACED)[1]
            running -= set() if os.WIFSTOPPED(status) else {given[0]}
            print(-os.WSTOPSIG(status) if os.WIFSTOPPED(status) else os.waitstatus_to_exitcode(status), flush=True)
        elif pid := os.fork():
            running.add(pid)
            print(pid, flush=True)
        else:
            try:
                _run(*given)
                os._exit(0)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
    for pid in running:
        os.kill(pid, 9)


if __name__ == "__main__":
    _serve()
