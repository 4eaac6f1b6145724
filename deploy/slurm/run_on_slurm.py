"""Run a pipeline with its workers in SLURM jobs. Needs: pip install 'panelpipe[slurm]'.

Jobs are submitted only when the pipeline has work for them. This Python environment, the sources, the stores and
--shared must be on a file system that every node sees. Settings of your site, such as the queue and the account, go
under `jobqueue.slurm` in Dask's configuration.
"""

import argparse
import math
import os
import sys
import tempfile

import dask
from dask_jobqueue import SLURMCluster
from distributed import Adaptive, Client, SchedulerPlugin

import panelpipe as pp
from panelpipe.runtime.cluster import stopping_on_sigterm


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("pipeline")
    parser.add_argument("-o", "--output", help="publish here instead of in the file's output folder")
    parser.add_argument("--interface", required=True, help="the nodes' private network interface, such as ib0")
    parser.add_argument("--shared", default=".", help="where to keep scratch stores and this run's TLS keys")
    parser.add_argument("--jobs", type=int, default=4, help="the most jobs at once")
    parser.add_argument("--cores", type=int, default=8, help="workers in a job, with a core each")
    parser.add_argument("--memory", default="32GiB", help="of a job")
    parser.add_argument("--minutes", type=int, default=120, help="the time limit of a job")
    return parser.parse_args()


class EndEmptyJobs(SchedulerPlugin):
    """dask-jobqueue counts a job of several workers as running for ever, and so never submits another in its place."""

    def __init__(self, cluster: SLURMCluster) -> None:
        self.cluster, self.jobs = cluster, {}

    def add_worker(self, scheduler, worker: str) -> None:
        name = str(scheduler.workers[worker].name)
        self.jobs[worker] = name if name in self.cluster.worker_spec else name.rpartition("-")[0]

    def remove_worker(self, scheduler, worker: str, **about) -> None:
        job = self.jobs.pop(worker, None)
        if job in self.cluster.worker_spec and job not in self.jobs.values():
            self.cluster.loop.add_callback(self.cluster.scale_down, [job])


class WholeJobs(Adaptive):
    """Asked for part of a job, Dask takes the rest for spare, and cancels the job while it waits in the queue."""

    async def target(self) -> int:
        size = len(self.cluster.new_spec.get("group", [""]))
        return size * math.ceil(await super().target() / size)


def main() -> None:
    given = parse()
    # Workers retire before their job is ended, and not all at once, so that their tasks move to others.
    lifetime = ["--lifetime", f"{given.minutes * 51}s", "--lifetime-stagger", f"{given.minutes * 3}s"]
    with (
        stopping_on_sigterm(),
        tempfile.TemporaryDirectory(prefix="panelpipe-", dir=os.path.abspath(given.shared)) as private,
        dask.config.set({"temporary-directory": private}),
        SLURMCluster(
            job_name="panelpipe",
            cores=given.cores,
            processes=given.cores,
            memory=given.memory,
            walltime=str(given.minutes),
            interface=given.interface,
            security=True,  # nodes are shared with other users; only holders of this run's keys may connect
            shared_temp_directory=private,
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=[*lifetime, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster,
        Client(cluster),
    ):
        cluster.scheduler.add_plugin(EndEmptyJobs(cluster))
        # A job may wait long in the queue, so an idle one is kept for five minutes.
        cluster.adapt(Adaptive=WholeJobs, minimum_jobs=0, maximum_jobs=given.jobs, interval="1s", wait_count=300)
        print(pp.run_pipeline(given.pipeline, given.output))


if __name__ == "__main__":
    try:
        main()
    except pp.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
