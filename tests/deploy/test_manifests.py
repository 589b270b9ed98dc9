"""The manifests against the schemas in the operator's own package, with unknown fields as errors.

Pods and the Service are built by the operator's functions. dask-cuda's source vouches for its flags.
"""

import re
from functools import cache

import jsonschema
import pytest
from dask.utils import parse_bytes

from scene_unmix.cli import run_commands
from scene_unmix.core.text import parse_size
from scene_unmix.run.scratch import SCRATCH_LIMIT
from tests.deploy.operator import MANIFESTS, NAMESPACE, command_of, documents, expand, operator_folder
from tests.deploy.tools import DEPLOY, package_folder

WORKLOADS = "job-cpu", "job-gpu", "cluster-cpu", "cluster-gpu"
KUBERNETES = "1.30"
CHART = "deployment/helm/dask-kubernetes-operator"


def closed(schema):
    """Kubernetes drops fields that a schema does not list, so here they are errors."""
    schema = {key: value for key, value in schema.items() if key != "description"}
    if "properties" in schema:
        properties = {name: closed(part) for name, part in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    return schema | ({"items": closed(schema["items"])} if "items" in schema else {})


@cache
def custom_validator(kind, api_version):
    spec = documents(operator_folder() / CHART / f"crds/{kind.lower()}.yaml")[0]["spec"]
    (version,) = (item for item in spec["versions"] if f"{spec['group']}/{item['name']}" == api_version)
    schema = closed(version["schema"]["openAPIV3Schema"])
    schema["properties"] |= {"apiVersion": {}, "kind": {}, "metadata": {}}
    return jsonschema.Draft4Validator(schema)


def validate(document):
    package_folder("kubernetes_validate", "kubernetes-validate")
    import kubernetes_validate

    if document["kind"].startswith("Dask"):
        custom_validator(document["kind"], document["apiVersion"]).validate(document)
        document = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": document["metadata"]}
    kubernetes_validate.validate(document, KUBERNETES, strict=True)


def selects(labels, pod):
    return labels.items() <= pod["metadata"]["labels"].items()


@pytest.mark.parametrize("path", MANIFESTS, ids=lambda path: path.stem)
def test_a_manifest_fits_its_schema(path):
    for document in documents(path):
        validate(document)


def test_a_misspelt_field_or_a_wrong_type_would_be_caught():
    (job, _), (policy,) = (documents(DEPLOY / f"kubernetes/{n}.yaml") for n in ("job-cpu", "network-policy"))
    job["spec"]["job"]["spec"]["containers"][0]["volumeMounts"][0]["readonly"] = True
    policy["spec"]["ingress"][0]["form"] = []
    scaler = documents(DEPLOY / "kubernetes/cluster-cpu.yaml")[1]
    scaler["spec"]["minimum"] = "two"
    for document, word in (job, "readonly"), (policy, "form"), (scaler, "two"):
        with pytest.raises(jsonschema.ValidationError, match=f"'{word}'"):
            validate(document)


@pytest.mark.parametrize("stem", WORKLOADS)
def test_the_pods_are_valid_limited_and_unprivileged(stem):
    (claim,), pods = documents(DEPLOY / "kubernetes/storage.yaml"), expand(stem)[1]
    for role, pod in pods.items():
        validate(pod)
        spec, (container,) = pod["spec"], pod["spec"]["containers"]
        assert spec["securityContext"]["runAsNonRoot"] and not spec["automountServiceAccountToken"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        limits = container["resources"]["limits"]
        assert {"cpu", "memory"} <= limits.keys()
        assert ("nvidia.com/gpu" in limits) == (role == "worker" and stem.endswith("gpu"))
        if role != "scheduler":
            assert {"name": "data", "mountPath": "/data"} in container["volumeMounts"]
            assert spec["volumes"][0]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
        if role == "worker":
            allowed = re.search(r"--memory-limit=(\S+)", " ".join(container["args"]))[1]
            assert parse_bytes(allowed) < parse_bytes(limits["memory"])
            scratch = parse_size("limit", command_of(pod)[1][SCRATCH_LIMIT])
            assert scratch < parse_bytes(limits["ephemeral-storage"])


@pytest.mark.parametrize("stem", ["job-cpu", "job-gpu"])
def test_a_drain_must_wait_for_the_runner_and_for_no_other_pod(stem):
    _, budget = documents(DEPLOY / f"kubernetes/{stem}.yaml")
    labels = budget["spec"]["selector"]["matchLabels"]
    pods = {(name, role): pod for name in WORKLOADS for role, pod in expand(name)[1].items()}
    assert [key for key, pod in pods.items() if selects(labels, pod)] == [(stem, "runner")]
    assert budget["kind"] == "PodDisruptionBudget" and budget["spec"]["minAvailable"] == 1


@pytest.mark.parametrize("stem", WORKLOADS)
def test_the_scheduler_is_found_by_its_pods_and_is_not_public(stem):
    (policy,), (service, pods) = documents(DEPLOY / "kubernetes/network-policy.yaml"), expand(stem)
    validate(service)
    assert service["spec"]["type"] == "ClusterIP"
    assert [role for role, pod in pods.items() if selects(service["spec"]["selector"], pod)] == ["scheduler"]
    ports = {port["name"]: port["port"] for port in service["spec"]["ports"]}
    address = f"tcp://{service['metadata']['name']}.{NAMESPACE}.svc.cluster.local:{ports['tcp-comm']}"
    assert address in command_of(pods["worker"])[0]
    flags = {f"--port={ports['tcp-comm']}", f"--dashboard-address=:{ports['http-dashboard']}"}
    assert flags <= set(command_of(pods["scheduler"])[0])

    own, outside = policy["spec"]["ingress"]
    for selector in policy["spec"]["podSelector"], own["from"][0]["podSelector"]:
        assert all(selects(selector["matchLabels"], pod) for pod in pods.values())
    assert {port["port"] for port in outside["ports"]} == set(ports.values())
    chart = documents(operator_folder() / CHART / "Chart.yaml")[0]["name"]
    assert outside["from"][1]["podSelector"]["matchLabels"] == {"app.kubernetes.io/name": chart}


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_job_waits_for_its_replicas_and_an_autoscaler_names_its_cluster(device):
    words = command_of(expand(f"job-{device}")[1]["runner"])[0]
    flags = run_commands.batch_command.make_context("batch", words[2:]).params
    job, _ = documents(DEPLOY / f"kubernetes/job-{device}.yaml")
    assert flags["run_workers"] == job["spec"]["cluster"]["spec"]["worker"]["replicas"]
    assert flags["run_device"] == {"cpu": "cpu", "gpu": "cuda"}[device]
    cluster, scaler = documents(DEPLOY / f"kubernetes/cluster-{device}.yaml")
    assert scaler["spec"]["cluster"] == cluster["metadata"]["name"]


@pytest.mark.parametrize("stem", ["job-gpu", "cluster-gpu"])
def test_dask_cuda_has_the_gpu_workers_flags(stem):
    """Its source is read, since it cannot be imported without NVIDIA's libraries."""
    source = (package_folder("dask_cuda", "--no-deps dask-cuda") / "cli.py").read_text("utf-8")
    words = command_of(expand(stem)[1]["worker"])[0]
    assert words[:3] == ["dask", "cuda", "worker"]
    assert {word.partition("=")[0] for word in words[4:]} <= set(re.findall(r'["/](--[a-z-]+)', source))
