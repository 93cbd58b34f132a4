"""Kubernetes, Compose and the image. No engine runs them; their own commands are run instead."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from tempfile import TemporaryDirectory

import jsonschema
import pytest
import yaml

import coverblip_dist
from tests.support.network import DEPLOY, network, slow
from tests.support.study import ITERATIONS

DEFINITIONS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
IMAGE_ENVIRONMENT = {"DASK_CONFIG": str(DEPLOY / "dask.yaml")}


def load(path):
    return yaml.load(path.read_text(), yaml.CSafeLoader)


def strict(schema):
    """Kubernetes drops unknown fields without a word, so forbid them."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    children = [schema.get("items"), schema.get("additionalProperties")]
    for child in [*children, *schema.get("properties", {}).values()]:
        if isinstance(child, dict):
            strict(child)
    return schema


@cache
def validator(kind):
    file = distribution("dask-kubernetes").locate_file(f"{DEFINITIONS}/{kind.lower()}.yaml")
    definition = load(file)["spec"]
    [version] = definition["versions"]
    schema = strict(version["schema"]["openAPIV3Schema"])
    schema["properties"].update(
        apiVersion={"enum": [f"{definition['group']}/{version['name']}"]},
        kind={"enum": [definition["names"]["kind"]]},
        metadata={"required": ["name"]},
    )
    return jsonschema.Draft4Validator(schema)


def cluster_of(manifest):
    spec = manifest["spec"]
    return spec["cluster"]["spec"] if "cluster" in spec else spec


def container(part):
    [only] = part["spec"]["containers"]
    return only


@pytest.mark.parametrize(("name", "kind"), [("job", "DaskJob"), ("cluster", "DaskCluster")])
def test_manifests_meet_the_operators_schemas(name, kind):
    manifest = load(DEPLOY / f"kubernetes/{name}.yaml")
    validator(kind).validate(manifest)
    cluster = cluster_of(manifest)
    service = cluster["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == manifest["metadata"]["name"]
    ports = {port["name"] for port in container(cluster["scheduler"])["ports"]}
    assert {port["targetPort"] for port in service["ports"]} <= ports

    container(cluster["worker"])["resources"]["limit"] = {}
    with pytest.raises(jsonschema.ValidationError, match="'limit' was unexpected"):
        validator(kind).validate(manifest)


def test_both_manifests_run_the_same_cluster():
    job, cluster = (cluster_of(load(DEPLOY / f"kubernetes/{n}.yaml")) for n in ("job", "cluster"))
    assert job["worker"] == cluster["worker"]
    assert job["scheduler"]["spec"] == cluster["scheduler"]["spec"]


@slow
def test_the_commands_of_the_kubernetes_job(study, s3, processes, tmp_path_factory):
    manifest = load(DEPLOY / "kubernetes/job.yaml")
    cluster = cluster_of(manifest)
    head, node, runner = network(processes, 3)
    s3.upload(study.scans[2], "scan.zarr")
    s3.upload(study.dictionary, "dictionary.zarr")
    # The operator sets these, and Kubernetes expands them.
    given = {"DASK_SCHEDULER_ADDRESS": f"tcp://{head.address}:8786", "DASK_WORKER_NAME": "one"}

    def start(host, part, *more):
        host.hide(tmp_path_factory.getbasetemp())
        host.offer(s3)
        words = [word.replace("s3://my-bucket", s3.url) for word in container(part)["args"]]
        words = [re.sub(r"\$\((\w+)\)", lambda found: given[found[1]], word) for word in words]
        return host.start(*words, *more, environment={**IMAGE_ENVIRONMENT, **given})

    head.wait_for_port(start(head, cluster["scheduler"]), 8786)
    probe = container(cluster["scheduler"])["readinessProbe"]["httpGet"]["path"]
    ask = f"c = http.client.HTTPConnection('{head.address}', 8787); c.request('GET', '{probe}')"
    node.run(
        sys.executable, "-c", f"import http.client; {ask}; assert c.getresponse().status == 200"
    )
    start(node, cluster["worker"])
    start(runner, manifest["spec"]["job"], "--max-iterations", ITERATIONS).ends()
    study.assert_undisturbed(f"{s3.url}/result.zarr")


@slow
def test_the_commands_of_the_compose_file(study, processes, tmp_path):
    services = load(DEPLOY / "docker/compose.yaml")["services"]
    assert not any("ports" in service for service in services.values())
    for file in (study.spec, study.spec.with_name("schedule.csv"), study.raw[2]):
        shutil.copy(file, tmp_path)
    (tmp_path / "scans.csv").write_text(f"name,scan\nfirst,{study.raw[2].name}\n")
    head, node, runner = network(processes, 3)

    def start(host, name, *more):
        words = [w.replace("//scheduler:", f"//{head.address}:") for w in services[name]["command"]]
        return host.start(*words, *more, folder=tmp_path, environment=IMAGE_ENVIRONMENT)

    start(head, "scheduler")
    start(node, "worker")
    start(runner, "driver", "--max-iterations", ITERATIONS).ends()
    study.assert_undisturbed(tmp_path / "results/first.zarr")


@slow
def test_the_steps_of_the_dockerfile(study):
    lines = (DEPLOY / "docker/Dockerfile").read_text().splitlines()
    steps = [line.split(" ", 1) for line in lines if line and not line.startswith("#")]
    named = dict(steps)
    user, group = map(int, named["USER"].split(":"))
    assert user and group
    with TemporaryDirectory() as root:
        os.chmod(root, 0o755)
        # The system's Python, since the user may not be allowed into the folder of ours.
        subprocess.run(["/usr/bin/python3", "-m", "venv", f"{root}/venv"], check=True)
        for *sources, target in (rest.split() for verb, rest in steps if verb == "COPY"):
            Path(f"{root}{target}x").parent.mkdir(parents=True, exist_ok=True)
            subprocess.run(["cp", "-r", *sources, root + target], cwd=DEPLOY.parent, check=True)
        path = {"PATH": f"{root}/venv/bin:/usr/bin:/bin"}
        building = {
            k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")
        }
        for line in (rest.replace("/src", f"{root}/src") for verb, rest in steps if verb == "RUN"):
            subprocess.run(shlex.split(line), env={**building, **path}, cwd=root, check=True)
        shutil.rmtree(f"{root}/src")

        for folder in ("/tmp", named["WORKDIR"]):
            os.mkdir(root + folder)
            os.chown(root + folder, user, group)
        for file in (study.spec, study.spec.with_name("schedule.csv"), study.raw[1]):
            shutil.copy(file, root + named["WORKDIR"])
        settings = dict(pair.split("=") for pair in named["ENV"].replace("=/", f"={root}/").split())
        inputs = {"scan": study.raw[1].name, "dictionary": study.spec.name}
        reconstruct = ["coverblip", *map(str, study.command("a.zarr", **inputs))]
        inside = {"cwd": root + named["WORKDIR"], "env": {**path, **settings}, "extra_groups": []}
        for command in (json.loads(named["CMD"]), ["dask", "worker", "--help"], reconstruct):
            subprocess.run(command, user=user, group=group, check=True, **inside)
        assert not Path(settings["HOME"], ".cache/coverblip_dist").exists(), "it compiled"
        study.assert_undisturbed(coverblip_dist.Result(f"{inside['cwd']}/a.zarr"))
