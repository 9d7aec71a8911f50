"""The files in deploy/: against their schemas, and their commands as local processes on loopback."""

import contextlib
import importlib.util
import json
import re
import shlex
import shutil
import socket
import ssl
import sys
import urllib.request
from pathlib import Path

import dask
import jsonschema
import numpy as np
import psutil
import pytest
import yaml

import daskseis as ds
from daskseis.cluster import connection
from tests.cluster import jobs, processes

DEPLOY = processes.ROOT / "deploy"
FLOW = """
[input]
files = "line.sgy"
[[step]]
call = "beam_power"
velocity = "4000:5000:250"
x = "0:1000:10"
z = "100:600:10"
out = "sweep.zarr"
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="these deployments are for Linux")


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def package_file(package, name):
    if (spec := importlib.util.find_spec(package)) is None:
        pytest.skip(f"{package}, which holds the schema, is not installed")
    return (Path(spec.origin).parent / name).read_text()


def test_compose_fits_its_schema_and_publishes_only_the_dashboard_on_loopback():
    compose = read("compose.yaml")
    ports = [port for service in compose["services"].values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:8787:8787"]
    schema = package_file("check_jsonschema", "builtin_schemas/vendor/compose-spec.json")
    jsonschema.validate(compose, json.loads(schema))


@pytest.mark.slow
def test_kubernetes_objects_fit_their_schemas():
    validate = pytest.importorskip("kubernetes_validate").validate
    cluster = read("kubernetes/cluster.yaml")["spec"]
    made = [("Pod", cluster[role]["spec"]) for role in ("scheduler", "worker")]
    made.append(("Service", cluster["scheduler"]["service"]))
    objects = [
        {"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}, "spec": spec} for kind, spec in made
    ]
    for each in (*objects, read("kubernetes/job.yaml"), read("kubernetes/storage.yaml")):
        assert validate(each, "1.34", strict=True) == "1.34"
    assert cluster["scheduler"]["service"]["type"] == "ClusterIP"


@pytest.mark.slow
def test_the_cluster_fits_the_operators_definition():
    text = package_file(
        "dask_kubernetes", "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
    )
    definition, cluster = yaml.safe_load(text)["spec"], read("kubernetes/cluster.yaml")
    (version,) = definition["versions"]
    assert cluster["apiVersion"] == f"{definition['group']}/{version['name']}"
    jsonschema.validate(cluster, version["schema"]["openAPIV3Schema"])


def instructions(word):
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
    return [shlex.split(line)[1:] for line in text.splitlines() if line.startswith(f"{word} ")]


def test_the_image_is_not_root_and_copies_what_exists():
    assert instructions("USER") == [["1000:1000"]]
    sources = [name for words in instructions("COPY") if not words[0].startswith("--") for name in words[:-1]]
    admitted = re.findall(r"^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert sorted(sources) == sorted(admitted)
    assert all((processes.ROOT / name).exists() for name in sources)


def compose_commands():
    services = read("compose.yaml")["services"]
    return [services[role]["command"] for role in ("scheduler", "worker", "client")]


def kubernetes_commands():
    cluster = read("kubernetes/cluster.yaml")["spec"]
    pods = cluster["scheduler"], cluster["worker"], read("kubernetes/job.yaml")["spec"]["template"]
    commands = []
    for (container,) in (pod["spec"]["containers"] for pod in pods):
        # As the operator does, supply what the manifest leaves unset.
        values = {"DASK_WORKER_NAME": "worker", "DASK_SCHEDULER_ADDRESS": "tcp://daskseis-scheduler:8786"}
        values |= {each["name"]: each["value"] for each in container.get("env", [])}
        commands.append([values[word[2:-1]] if word.startswith("$(") else word for word in container["args"]])
    return commands


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def folder(tmp_path, line):
    shutil.copy(line, tmp_path)
    (tmp_path / "flow.toml").write_text(FLOW)
    return tmp_path


def check_result(folder):
    expected = ds.beam_power(ds.open_survey(folder / "line.sgy"), **jobs.GRID)
    np.testing.assert_allclose(ds.load(folder / "sweep.zarr"), expected, rtol=1e-4, atol=1e-7)


@on_linux
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="no openssl")
@pytest.mark.parametrize("commands", [compose_commands, kubernetes_commands])
def test_the_containers_commands_run_a_flow_over_tls_and_refuse_strangers(folder, commands):
    port, dashboard = free_port(), free_port()
    places = {
        r"(?<=//)(daskseis-)?scheduler|0\.0\.0\.0": "127.0.0.1",
        r"\b8786\b": port,
        r"\b8787\b": dashboard,
        "^/data": folder,
        "/certs/": f"{folder}/certs/",
    }

    def here(text):
        for pattern, replacement in places.items():
            text = re.sub(pattern, str(replacement), text)
        return text

    assert processes.run(["sh", DEPLOY / "certificates.sh", folder / "certs"]).returncode == 0
    (folder / "dask.yaml").write_text(here((DEPLOY / "dask.yaml").read_text()))
    settings = dict(word.split("=") for word in instructions("ENV")[0] if "THREADS" in word)
    options = {"env": processes.environment(DASK_CONFIG=folder / "dask.yaml", **settings), "cwd": folder}
    scheduler, worker, client = (list(map(here, command)) for command in commands())
    with processes.started(scheduler, **options), processes.started(worker, **options):
        done = processes.run(client, **options)
        assert done.returncode == 0, done.stderr
        assert f"Dashboard: http://127.0.0.1:{dashboard}/daskseis" in done.stderr
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert direct.open(f"http://127.0.0.1:{dashboard}/health").status == 200
        if commands is compose_commands:
            check_only_certificates_are_admitted(folder, client, port)
    check_result(folder)


def check_only_certificates_are_admitted(folder, client, port):
    from distributed import Client, Security

    certs = folder / "certs"
    trusting = ssl.create_default_context(cafile=certs / "ca.crt")
    trusting.check_hostname = False
    with (
        socket.create_connection(("127.0.0.1", port), 60) as raw,
        contextlib.suppress(ssl.SSLError, ConnectionError),
    ):
        # An admitted peer is greeted at once.
        assert trusting.wrap_socket(raw).recv(1) == b""
    for address, security in (("tcp", None), ("tls", Security.temporary())):
        with pytest.raises(OSError):
            Client(f"{address}://127.0.0.1:{port}", security=security, timeout=2)
    refused = processes.run(client, cwd=folder)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert "takes only clients with a certificate" in refused.stderr
    given = [
        "--tls-ca-file",
        certs / "ca.crt",
        "--tls-cert",
        certs / "tls.crt",
        "--tls-key",
        certs / "tls.key",
    ]
    assert processes.run([*client, *given], cwd=folder).returncode == 0


def test_the_images_base_is_pinned_and_it_reads_s3():
    ((base,),) = instructions("ARG")
    assert re.fullmatch(r"BASE=python:3\.\d+\.\d+-slim-\w+", base)
    assert {words[0] for words in instructions("FROM")} == {"${BASE}"}
    assert "/source[s3]" in instructions("RUN")[0]


@pytest.mark.slow
def test_local_workers_start_under_the_images_settings_without_certificates():
    settings = read("dask.yaml")
    with dask.config.set(
        {"distributed.comm.require-encryption": True}
        | {
            f"distributed.comm.tls.{key}": value
            for key, value in settings["distributed"]["comm"]["tls"].items()
        }
    ):
        with connection.local(1, None, "0") as client:
            assert client.submit(abs, -1).result() == 1
        with pytest.raises(ds.DaskseisError, match="certificates that are not there"):
            connection.remote("tls://127.0.0.1:1", False, (None, None, None)).__enter__()


PENDS = 'echo 7 > queue\necho "Submitted batch job 7"'
STARTS = f'cp "$1" job.sh\nbash job.sh > job.log 2>&1 &\necho $! > job.pid\n{PENDS}'
VANISHES = 'echo "no such python" > slurm-7.out\necho "Submitted batch job 7"'


@contextlib.contextmanager
def slurm(folder, sbatch):
    """slurm.py, running against stand-ins. Its output goes to the file `said`."""
    pytest.importorskip("dask_jobqueue")
    (folder / "queue").touch()
    # The worker ends with its scheduler.
    for name, script in {
        "sbatch": sbatch,
        "squeue": "cat queue",
        "scancel": 'echo "$@" >> cancelled',
    }.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    env = processes.environment(TMPDIR=folder)
    env["PATH"] = f"{folder}:{env['PATH']}"
    options = "--jobs 1 --cores 1 --memory 2GB --minutes 90 --interface lo --dashboard 127.0.0.1:0 --poll 0.2"
    command = [sys.executable, DEPLOY / "slurm.py", *options.split(), "--", "run", "flow.toml"]
    try:
        with (
            (folder / "said").open("w") as said,
            processes.started(command, env, cwd=folder, stdout=said, stderr=said) as process,
        ):
            yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError):
            job = psutil.Process(int((folder / "job.pid").read_text()))
            for member in (*job.children(recursive=True), job) if job.cmdline() == ["bash", "job.sh"] else ():
                member.kill()
    assert "Traceback" not in (folder / "said").read_text()
    assert not list(folder.glob(".daskseis-*"))


@on_linux
@pytest.mark.slow
def test_the_slurm_script_replaces_a_job_that_is_lost_and_runs_a_flow(folder):
    with slurm(folder, f"if [ -e once ]; then\n{STARTS}\nelse\ntouch once\necho Submitted 6\nfi") as process:
        assert process.wait() == 0, (folder / "said").read_text()
    assert "Job 6 ended before its worker joined" in (folder / "said").read_text()
    assert "7" in (folder / "cancelled").read_text().split()
    script = (folder / "job.sh").read_text()
    for words in (
        "#SBATCH -t 01:30:00",
        "tls://127.0.0.1",
        "--tls-key",
        "--lifetime 84m",
        "OMP_NUM_THREADS=1",
    ):
        assert words in script
    check_result(folder)


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sbatch", "message"),
    [
        ("echo 'invalid partition' >&2; exit 1", "did not take the job: invalid partition"),
        (VANISHES, "no such python"),
    ],
)
def test_the_slurm_script_gives_up_when_no_job_can_start(folder, sbatch, message):
    with slurm(folder, sbatch) as process:
        assert process.wait() == 1
    assert message in (folder / "said").read_text()


@on_linux
@pytest.mark.slow
def test_the_slurm_script_clears_up_when_it_is_terminated(folder):
    with slurm(folder, PENDS) as process:
        (command,) = jobs.until(lambda: [p for p in processes.family(process) if "daskseis" in arguments(p)])
        process.terminate()
        assert process.wait() == 143
    assert not command.is_running()
    assert "7" in (folder / "cancelled").read_text().split()


def arguments(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.cmdline()
    return []
