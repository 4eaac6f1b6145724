"""The manifests' own command lines, run as local processes with every address rewritten to 127.0.0.1."""

import os
import re
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from distributed import Client

import panelpipe as pp
from tests.deploy.manifests import COMPOSE, CONTAINERS, DEPLOY, KUBERNETES, ROOT, dockerfile, service
from tests.limits import only_long
from tests.pipeline.project import FORMULA, INPUTS, WHOLE, Project, assert_same_tests, ring, table

LOOPBACK = "127.0.0.1"


class Machine:
    """Stands for the containers: one folder for their file system, and a free port for each of theirs."""

    def __init__(self, root):
        self.root, self.processes = root, []
        self.project = Project(root / "project", INPUTS + WHOLE)
        (root / "data").mkdir()
        with socket.create_server((LOOPBACK, 0)) as one, socket.create_server((LOOPBACK, 0)) as other:
            self.port, self.dashboard = one.getsockname()[1], other.getsockname()[1]
        folders = [root / "bin", Path(sys.executable).parent, os.environ["PATH"]]
        self.environment = os.environ | {"PATH": os.pathsep.join(map(str, folders))}

    def local(self, word):
        if word == "/app/pipelines/example.toml":
            return str(self.project.file)
        word = word.replace("8786", str(self.port)).replace("8787", str(self.dashboard))
        word = re.sub(r"(?<=://)[\w.-]+|0\.0\.0\.0", LOOPBACK, word)
        return f"{self.root}{word}" if word.startswith("/data") else word

    def start(self, command, environment=(), folder=None):
        words = [self.local(word) for word in command]
        # Without it a worker chooses its own interface.
        words += ["--host", LOOPBACK] if words[:2] == ["dask", "worker"] else []
        variables = self.environment | {name: self.local(value) for name, value in dict(environment).items()}
        with open(self.root / "log", "a") as log:
            process = subprocess.Popen(
                words, cwd=folder or self.root, env=variables, stdout=log, stderr=log, start_new_session=True
            )
        self.processes.append(process)
        return process

    def run(self, *given):
        assert self.start(*given).wait(timeout=180) == 0, (self.root / "log").read_text()

    def wait_for(self, text):
        deadline = time.monotonic() + 120
        while text not in (log := (self.root / "log").read_text()):
            assert time.monotonic() < deadline and all(process.poll() is None for process in self.processes), log
            time.sleep(0.05)

    def listeners(self):
        living = [psutil.Process(process.pid) for process in self.processes if process.poll() is None]
        sockets = [
            one for parent in living for each in (parent, *parent.children(True)) for one in each.net_connections()
        ]
        return {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN}

    def assert_published(self, output):
        self.project.latest = output / "latest"
        expected = pp.dynamic_tests(FORMULA, table(6), ring(1), unit="id", time="year", method="lm")
        assert_same_tests(self.project.read("whole/ring/all.json"), expected)

    def stop(self):
        jobs = (self.root / "jobs").read_text().split() if (self.root / "jobs").exists() else []
        for group in (*(process.pid for process in self.processes if process.poll() is None), *map(int, jobs)):
            with suppress(ProcessLookupError):
                os.killpg(group, signal.SIGKILL)
        for process in self.processes:
            process.wait()


@pytest.fixture
def machine(tmp_path):
    made = Machine(tmp_path)
    yield made
    made.stop()


def compose():
    return {role: (found["command"], found["environment"]) for role, found in COMPOSE["services"].items()}


def kubernetes():
    name = KUBERNETES["DaskCluster"]["metadata"]["name"]
    from_operator = {"$(DASK_SCHEDULER_ADDRESS)": f"tcp://{name}-scheduler:8786", "$(DASK_WORKER_NAME)": "worker-1"}
    return {
        role: (
            [from_operator.get(word, word) for word in container["command"]],
            {variable["name"]: variable["value"] for variable in container.get("env", ())},
        )
        for role, container in CONTAINERS.items()
    }


@pytest.mark.parametrize(("commands", "host"), [(compose(), "scheduler"), (kubernetes(), "panelpipe-scheduler")])
def test_a_scheduler_a_worker_and_the_pipeline_work_together(machine, commands, host):
    assert all(f"tcp://{host}:8786" in commands[role][0] for role in ("worker", "pipeline"))
    for role in ("scheduler", "worker"):
        machine.start(*commands[role])
    machine.wait_for("Scheduler at")
    machine.run(*commands["pipeline"])
    machine.run(COMPOSE["services"]["scheduler"]["healthcheck"]["test"][1:])
    machine.assert_published(machine.root / "data/output")
    assert machine.listeners() == {LOOPBACK}
    with Client(f"tcp://{LOOPBACK}:{machine.port}", set_as_default=False) as client:
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


@pytest.mark.skipif(shutil.which("openssl") is None, reason="openssl is not installed")
def test_the_manuals_recipe_for_tls_admits_only_those_with_the_key(machine):
    section = (ROOT / "docs/clusters.md").read_text().partition("## TLS")[2]
    certificate, settings, commands = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:3]
    machine.run(["bash", "-ec", certificate.removeprefix("$ ")])
    (machine.root / "tls.yaml").write_text(settings.replace("/etc/panelpipe/tls", str(machine.root)))
    environment = {"DASK_CONFIG": str(machine.root / "tls.yaml")}
    commands = commands.replace("HOST", LOOPBACK).replace("county.toml", str(machine.project.file))
    scheduler, worker, pipeline = (shlex.split(line)[1:] for line in commands.splitlines())
    machine.processes.clear()
    for command in (scheduler, [*worker, "--no-nanny"]):
        machine.start(command, environment)
    machine.wait_for("Scheduler at")
    machine.run(pipeline, environment)
    machine.assert_published(machine.project.output)
    assert machine.listeners() == {LOOPBACK}

    context = ssl.create_default_context(cafile=machine.root / "cluster.crt")
    context.check_hostname = False
    assert not is_greeted(context, machine.port)
    context.load_cert_chain(machine.root / "cluster.crt", machine.root / "cluster.key")
    assert is_greeted(context, machine.port)


def is_greeted(context, port):
    """A scheduler speaks first to whoever it admits."""
    with (
        suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(socket.create_connection((LOOPBACK, port), timeout=30)) as connection,
    ):
        return bool(connection.recv(1))
    return False


def slurm(machine, cores, edit="", impatient=False):
    """Starts the batch script. The stand-in for sbatch runs a job here, after the shell command `edit`."""
    if sys.platform != "linux":
        pytest.skip("the stand-ins for SLURM need setsid and the interface lo")
    stand_ins = {
        "sbatch": f'cp "$1" job.sh\n{edit}\nsetsid bash job.sh >>log 2>&1 </dev/null &\necho $! >>jobs\n'
        'echo "Submitted batch job $!"',
        "scancel": 'echo "$1" >>cancelled\nkill -- "-$1" || true',
    }
    (machine.root / "bin").mkdir()
    for name, script in stand_ins.items():
        (machine.root / "bin" / name).write_text(f"#!/bin/bash\ncd {shlex.quote(str(machine.root))}\n{script}\n")
        (machine.root / "bin" / name).chmod(0o755)
    sizes = ["--jobs", "1", "--cores", str(cores), "--memory", "2GiB", "--shared", str(machine.root / "data")]
    command = ["bash", str(DEPLOY / "slurm/pipeline.sbatch"), str(machine.project.file), "--interface", "lo", *sizes]
    script = (DEPLOY / "slurm/run_on_slurm.py").read_text()
    if impatient:  # Dask gives up on what it takes for spare workers at once, and not after five minutes
        assert 'interval="1s", wait_count=300' in script
        script = script.replace('interval="1s", wait_count=300', 'interval="50ms", wait_count=2')
    (machine.root / "deploy/slurm").mkdir(parents=True)
    (machine.root / "deploy/slurm/run_on_slurm.py").write_text(script)
    return machine.start(command)


@only_long
def test_a_slurm_job_whose_workers_have_all_retired_is_replaced(machine):
    # The first job's workers get a task that outlasts them.
    (machine.root / "slow.py").write_text(
        "import time\ndef dask_setup(worker):\n    worker.executor.submit(time.sleep, 4)\n"
    )
    short_lived = "s/--lifetime [0-9]*s --lifetime-stagger [0-9]*s/--lifetime 1s --preload slow.py/"
    run = slurm(machine, 2, f'[ -e jobs ] || sed -i "{short_lived}" job.sh')
    assert run.wait(timeout=180) == 0, (machine.root / "log").read_text()
    machine.assert_published(machine.project.output)
    assert len((machine.root / "jobs").read_text().split()) == 2


def test_a_slurm_job_keeps_its_place_in_the_queue_until_sigterm_cancels_it_and_removes_the_keys(machine):
    run = slurm(machine, 2, "echo 'echo queued; sleep 600' >job.sh", impatient=True)
    machine.wait_for("queued")
    time.sleep(0.7)
    assert not (machine.root / "cancelled").exists()
    assert list((machine.root / "data").rglob("*.key.*"))
    run.terminate()
    assert run.wait(timeout=60) == 128 + signal.SIGTERM
    assert (machine.root / "cancelled").read_text() == (machine.root / "jobs").read_text()
    assert not list((machine.root / "data").iterdir())


def test_slurm_jobs_are_submitted_and_do_the_work(machine):
    assert slurm(machine, 1).wait(timeout=180) == 0, (machine.root / "log").read_text()
    machine.assert_published(machine.project.output)
    job = (machine.root / "job.sh").read_text()
    assert all(text in job for text in ("#SBATCH -t 120", f"tls://{LOOPBACK}:", "--lifetime 6120s", "--tls-key"))
    assert not list((machine.root / "data").iterdir())


def test_the_systemd_service_runs_its_instance(machine):
    program, *words = shlex.split(service()["ExecStart"].replace("%i", "pipeline"))
    assert (Path(program).name, words[-1]) == (
        "panelpipe",
        f"/var/lib/{service()['StateDirectory']}".replace("%i", "pipeline"),
    )
    places = {"/etc/panelpipe": machine.project.folder, "/var/lib/panelpipe": machine.root}
    machine.run(["panelpipe", *(re.sub("|".join(places), lambda found: str(places[found[0]]), word) for word in words)])
    machine.assert_published(machine.root / "pipeline")


def test_the_image_holds_what_its_default_command_reads(tmp_path, cli):
    for *names, target in (words for words in dockerfile("COPY") if words[-1].startswith("/app")):
        (folder := Path(f"{tmp_path}{target}")).mkdir(parents=True)
        for path in (ROOT / name for name in names):
            shutil.copytree(path, folder, dirs_exist_ok=True) if path.is_dir() else shutil.copy(path, folder)
    ((program, *words),) = dockerfile("CMD")
    result = cli(*(f"{tmp_path}{word}" if word.startswith("/") else word for word in words), "--dry-run")
    assert (program, result.exit_code) == ("panelpipe", 0)
    assert f"Read data.source: {tmp_path}/app/panelpipe/example/munnell.csv" in result.stdout
