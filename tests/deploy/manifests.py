"""Reads the files of deploy/."""

import configparser
import json
import re
import shlex

import yaml

from tests.pipeline.project import ROOT

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())
KUBERNETES = {
    manifest["kind"]: manifest
    for manifest in (yaml.safe_load(path.read_text()) for path in sorted(DEPLOY.glob("kubernetes/*.yaml")))
}
POD_TEMPLATES = {
    "scheduler": KUBERNETES["DaskCluster"]["spec"]["scheduler"],
    "worker": KUBERNETES["DaskCluster"]["spec"]["worker"],
    "pipeline": KUBERNETES["CronJob"]["spec"]["jobTemplate"]["spec"]["template"],
}
CONTAINERS = {role: template["spec"]["containers"][0] for role, template in POD_TEMPLATES.items()}


def dockerfile(instruction):
    """The arguments of each instruction of this kind."""
    found = re.findall(rf"^{instruction} (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    return [json.loads(text) if text.startswith("[") else shlex.split(text) for text in found]


def service():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(DEPLOY / "systemd/panelpipe@.service")
    return unit["Service"]
