"""Writes daskcluster.json: the Dask operator's schema of a DaskCluster, without its descriptions.

    pip download --no-deps dask-kubernetes==2026.3.0
    python tests/deploy/schemas/extract.py dask_kubernetes-2026.3.0-py3-none-any.whl

Installing that package would bring in three Kubernetes clients for the sake of one file. Its licence is kept beside it.
"""

import json
import sys
import zipfile
from pathlib import Path

import yaml

DEFINITION = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def bare(node):
    if not isinstance(node, dict):
        return node
    return {key: bare(value) for key, value in node.items() if key != "description" or isinstance(value, dict)}


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1]) as wheel:
        (version,) = yaml.safe_load(wheel.read(DEFINITION))["spec"]["versions"]
        (licence,) = (name for name in wheel.namelist() if name.endswith("licenses/LICENSE"))
        Path(__file__).with_name("daskcluster.LICENSE").write_bytes(wheel.read(licence))
    schema = json.dumps(bare(version["schema"]["openAPIV3Schema"]), separators=(",", ":"))
    Path(__file__).with_name("daskcluster.json").write_text(schema + "\n")
