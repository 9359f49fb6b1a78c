"""The files under deploy/ fit their schemas, each other and the command. tests/hosts runs them."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest

import now
from now.daemon import departure
from now.runtime.settings import Params
from tests.deploy import files
from tests.deploy.files import CHECKOUT, DEPLOY

BIN = Path(sys.executable).parent
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    return done.returncode, done.stdout + done.stderr


def test_the_manifests_fit_the_kubernetes_schemas():
    manifests = files.manifests()
    assert len(manifests) == len(list(DEPLOY.glob("kubernetes/*.yaml"))) == 4
    # This null is for `kubectl apply`, which does not send it on.
    assert manifests["StatefulSet"]["spec"]["updateStrategy"].pop("rollingUpdate") is None
    for manifest in manifests.values():
        kubernetes_validate.validate(manifest, "1.31", strict=True)

    manifests["StatefulSet"]["spec"]["replica"] = 1
    with pytest.raises(kubernetes_validate.ValidationError, match="replica"):
        kubernetes_validate.validate(manifests["StatefulSet"], "1.31", strict=True)


def test_the_compose_file_fits_its_schema():
    schema = ("--builtin-schema", "vendor.compose-spec")
    code, output = run(BIN / "check-jsonschema", *schema, DEPLOY / "compose.yaml")
    assert code == 0, output


@needs("systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    """It also checks that the program exists, so this copy names ours."""
    text = (DEPLOY / "now.service").read_text().replace("/opt/now/bin", str(BIN))
    (tmp_path / "now.service").write_text(text)
    code, output = run("systemd-analyze", "verify", tmp_path / "now.service")
    assert code == 0, output
    assert "now.service" not in output  # A misspelt setting is only a warning.


@needs("shellcheck")
def test_the_scripts_are_sound():
    assert run("shellcheck", *DEPLOY.glob("kubernetes/*.sh")) == (0, "")


def test_the_manifests_name_each_other():
    specs = {kind: manifest["spec"] for kind, manifest in files.manifests().items()}
    pod = specs["StatefulSet"]["template"]
    labels = pod["metadata"]["labels"]
    assert specs["Service"]["selector"] == labels
    assert specs["StatefulSet"]["selector"] == {"matchLabels": labels}
    assert specs["PodDisruptionBudget"]["selector"] == {"matchLabels": labels}
    assert specs["NetworkPolicy"]["podSelector"] == {"matchLabels": labels}
    assert specs["StatefulSet"]["serviceName"] == files.manifests()["Service"]["metadata"]["name"]

    (container,) = pod["spec"]["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert {port["targetPort"]: port["port"] for port in specs["Service"]["ports"]} == ports
    allowed = {port["port"] for rule in specs["NetworkPolicy"]["ingress"] for port in rule["ports"]}
    assert allowed == ports.keys()


def test_the_disruption_budget_leaves_room_for_a_fault_in_the_smallest_roster():
    manifests = files.manifests()
    smallest = min(Params().min_size, manifests["StatefulSet"]["spec"]["replicas"])
    assert 0 < manifests["PodDisruptionBudget"]["spec"]["maxUnavailable"] < (smallest - 1) // 3


def test_containers_return_after_a_reboot_and_listen_on_both_ip_versions():
    assert files.image()["environment"]["NOW_STAY_OUT"] == "true"
    both = {"NOW_LISTEN": "[::]:7000", "NOW_API": "[::]:7001"}
    for name, service in files.compose()["services"].items():
        if name != "setup":
            assert (service["restart"], service["environment"]) == ("unless-stopped", both)
    manifests = files.manifests()
    (container,) = manifests["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    assert {variable["name"]: variable["value"] for variable in container["env"]} == both
    assert manifests["Service"]["spec"]["ipFamilyPolicy"] == "PreferDualStack"


def test_the_units_condition_fails_once_the_node_has_left(tmp_path):
    condition = ("sh", "-c", files.unit()["ExecCondition"])
    assert run(*condition, env={"NOW_DIR": str(tmp_path)})[0] == 0
    departure.record(tmp_path)
    assert run(*condition, env={"NOW_DIR": str(tmp_path)})[0] == 1


def test_the_image_has_every_package_and_all_name_this_release():
    copies = [rest.split()[:-1] for word, rest in files.stages()[0] if word == "COPY"]
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert set(packages) <= {source for sources in copies for source in sources}

    pod = files.manifests()["StatefulSet"]["spec"]["template"]["spec"]
    users = [*pod["initContainers"], *pod["containers"], *files.compose()["services"].values()]
    assert {user["image"] for user in users} == {f"now:{PROJECT['project']['version']}"}


def test_the_entry_command_of_the_image_and_the_unit_runs_a_node_until_sigterm(tmp_path):
    image = files.image()
    entry = image["entrypoint"] + image["command"]
    assert shlex.split(files.unit()["ExecStart"].removeprefix("/opt/now/bin/")) == entry
    config = now.Config(open_network="test", sole_founder=True)
    config.save(tmp_path)
    environment = {**os.environ, "PATH": str(BIN), "NOW_DIR": str(tmp_path)}
    with subprocess.Popen(entry, env=environment) as node:
        try:
            code, output = run("now", "status", "--wait", "60", "--json", env=environment)
            assert code == 0, output
            assert json.loads(output)["id"] == config.identity.id
            assert run(*image["healthcheck"], env=environment)[0] == 0
        finally:
            node.terminate()
    assert node.returncode == 0
