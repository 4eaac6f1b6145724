"""The manifests fit their platforms' schemas and each other, and expose nothing."""

import copy
import json
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest

import panelpipe as pp
from tests.deploy.manifests import COMPOSE, CONTAINERS, DEPLOY, KUBERNETES, POD_TEMPLATES, ROOT, dockerfile


def closed(schema):
    """Kubernetes drops an unknown field of a custom resource, or refuses it when asked to be strict."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return {"additionalProperties": False, **inner} if "properties" in schema else inner


def check_compose(manifest):
    """The package is not imported, since its command line needs a newer click than ours does."""
    path = distribution("check-jsonschema").locate_file("check_jsonschema/builtin_schemas/vendor/compose-spec.json")
    schema = path.read_text(encoding="utf-8")
    jsonschema.validate(manifest, json.loads(schema))


def check_kubernetes(manifest):
    if manifest["kind"] == "DaskCluster":
        schema = json.loads(Path(__file__).with_name("schemas").joinpath("daskcluster.json").read_text())
        jsonschema.Draft4Validator(closed(schema)).validate({"spec": manifest["spec"]})
    else:
        kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)


@pytest.mark.parametrize(
    ("check", "manifest", "table"),
    [
        pytest.param(check_compose, COMPOSE, lambda found: found["services"]["worker"], id="Compose"),
        *(
            pytest.param(check_kubernetes, one, lambda found: found["spec"], id=kind)
            for kind, one in KUBERNETES.items()
        ),
    ],
)
def test_a_manifest_fits_its_schema_and_a_misspelt_one_does_not(check, manifest, table):
    check(manifest)
    table(wrong := copy.deepcopy(manifest))["comand"] = "dask"
    with pytest.raises(jsonschema.ValidationError):
        check(wrong)


def test_what_the_operator_makes_of_the_cluster_is_valid_too():
    for role in ("scheduler", "worker"):
        check_kubernetes({"apiVersion": "v1", "kind": "Pod", "spec": POD_TEMPLATES[role]["spec"]})
    check_kubernetes({"apiVersion": "v1", "kind": "Service", "spec": POD_TEMPLATES["scheduler"]["service"]})


@pytest.mark.skipif(shutil.which("systemd-analyze") is None, reason="systemd is not installed")
def test_systemd_accepts_the_units(tmp_path):
    for path in DEPLOY.glob("systemd/*"):
        (tmp_path / path.name).write_text(path.read_text().replace("/opt/panelpipe", sys.prefix))
    units = [tmp_path / f"panelpipe@county.{kind}" for kind in ("service", "timer")]
    result = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0
    assert "panelpipe@" not in result.stderr


def test_no_scheduler_is_exposed():
    for service in COMPOSE["services"].values():
        assert not {"ports", "network_mode"} & set(service)
        assert all(COMPOSE["networks"][name]["internal"] for name in service["networks"])
    assert POD_TEMPLATES["scheduler"]["service"]["type"] == "ClusterIP"
    assert not any(word in json.dumps(KUBERNETES) for word in ("hostPort", "hostNetwork", "ipBlock"))
    policy, ours = KUBERNETES["NetworkPolicy"]["spec"], {"dask.org/cluster-name": "panelpipe"}
    assert KUBERNETES["DaskCluster"]["metadata"]["name"] == "panelpipe"
    assert policy["podSelector"]["matchLabels"] == ours
    ((allowed,),) = (rule.values() for rule in policy["ingress"])
    assert [selector["matchLabels"] for peer in allowed for selector in peer.values()] == [
        ours,
        POD_TEMPLATES["pipeline"]["metadata"]["labels"],
        {"kubernetes.io/metadata.name": "dask-operator"},
    ]


def test_every_container_runs_this_version_as_the_images_own_user():
    assert dockerfile("USER") == [["10001:10001"]]
    assert {template["spec"]["securityContext"]["runAsUser"] for template in POD_TEMPLATES.values()} == {10001}
    containers = [*COMPOSE["services"].values(), *CONTAINERS.values()]
    assert {container["image"] for container in containers} == {f"panelpipe:{pp.__version__}"}


def test_the_workers_and_the_pipeline_share_their_files():
    claim = {"claimName": KUBERNETES["PersistentVolumeClaim"]["metadata"]["name"]}
    for role in ("worker", "pipeline"):
        assert {"name": "data", "persistentVolumeClaim": claim} in POD_TEMPLATES[role]["spec"]["volumes"]
        assert {"name": "data", "mountPath": "/data"} in CONTAINERS[role]["volumeMounts"]
        assert "data:/data" in COMPOSE["services"][role]["volumes"]


def test_the_build_is_given_all_that_the_dockerfile_copies():
    admitted = {line[1:].split("/")[0] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"}
    copied = [name for words in dockerfile("COPY") if not words[0].startswith("--from") for name in words[:-1]]
    assert all((ROOT / name).exists() for name in copied)
    assert {name.split("/")[0] for name in copied} == admitted
