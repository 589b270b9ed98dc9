"""What the Dask operator makes of a manifest, by the operator's own functions."""

import __future__

import ast
import copy
import re
import runpy
from functools import cache
from types import SimpleNamespace

import yaml

from tests.deploy.tools import DEPLOY, package_folder

NAMESPACE = "science"
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))


def operator_folder():
    return package_folder("dask_kubernetes", "--no-deps dask-kubernetes") / "operator"


def documents(path):
    return list(yaml.load_all(path.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader)))


@cache
def _builders():
    """Only the pure functions, since the rest of the module needs a Kubernetes client."""
    module = ast.parse((operator_folder() / "controller/controller.py").read_text("utf-8"))
    module.body = [
        node for node in module.body if getattr(node, "name", "").startswith(("build_", "get_job"))
    ]
    names = runpy.run_path(str(operator_folder().parent / "constants.py")) | {"copy": copy}
    exec(compile(module, "controller.py", "exec", __future__.annotations.compiler_flag), names)
    return SimpleNamespace(**names)


def expand(stem):
    """The scheduler's Service, and the Pod of each role."""
    manifest, build = documents(DEPLOY / f"kubernetes/{stem}.yaml")[0], _builders()
    name, spec, tags = manifest["metadata"]["name"], manifest["spec"], ({}, manifest["metadata"]["labels"])
    cluster = spec["cluster"]["spec"] if "job" in spec else spec
    deployments = {
        "scheduler": build.build_scheduler_deployment_spec(name, cluster["scheduler"]["spec"], *tags),
        "worker": build.build_worker_deployment_spec(
            f"{name}-default", NAMESPACE, name, "0", cluster["worker"]["spec"], *tags
        ),
    }
    pods = {
        role: {"apiVersion": "v1", "kind": "Pod", **deployment["spec"]["template"]}
        for role, deployment in deployments.items()
    }
    if "job" in spec:
        pods["runner"] = build.build_job_pod_spec(name, name, NAMESPACE, spec["job"]["spec"], *tags)
    return build.build_scheduler_service_spec(name, cluster["scheduler"]["service"], *tags), pods


def command_of(pod, **changed):
    """The pod's command and environment as the kubelet would make them, with some variables changed."""
    (container,) = pod["spec"]["containers"]
    environment = {item["name"]: item["value"] for item in container.get("env", ())}
    assert changed.keys() <= environment.keys()
    environment |= changed
    words = container["command"] + container["args"]
    return [re.sub(r"\$\((\w+)\)", lambda name: environment[name[1]], word) for word in words], environment
