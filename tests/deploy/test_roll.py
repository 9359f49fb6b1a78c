"""What roll.sh does about each state of the pods, with a mock `kubectl` and a mock `sleep`."""

import os
import subprocess

import pytest

from tests.deploy import files

# Each listing of the pods gives the next file. After the last it fails, which ends the script.
KUBECTL = """#!/bin/sh -eu
case "$*" in
*namespace}) echo test ;;
*minReadySeconds}) echo 30 ;;
"get statefulset "*) echo "$STATEFUL_SET" ;;
"get pods "*) set -- pods-*; cat "$1"; rm "$1" ;;
"create --raw "*) cat >/dev/null; echo "evict $3" >>done ;;
*) exit 2 ;;
esac
"""
PODS = {
    "old": "old,,True,1",
    "flapped": "old,,True,2",
    "new": "new,,True,1",
    "old-unready": "old,,False,1",
    "new-unready": "new,,False,1",
    "new-pending": "new,,,",
    "terminating": "old,1,True,1",
}


def roll(directory, *listings, observed=2):
    """Returns the exit status, and the pauses and evictions."""
    for name, script in {"kubectl": KUBECTL, "sleep": '#!/bin/sh\necho "sleep $1" >>done'}.items():
        (directory / name).write_text(script)
        (directory / name).chmod(0o755)
    for number, listing in enumerate(listings):
        lines = [f"now-{n},{PODS[pod]}\n" for n, pod in enumerate(listing.split())]
        (directory / f"pods-{number}").write_text("".join(lines))
    (directory / "done").touch()
    environment = {"PATH": f"{directory}:{os.defpath}", "STATEFUL_SET": f"2,{observed},3,new"}
    ended = subprocess.run(files.DEPLOY / "kubernetes/roll.sh", cwd=directory, env=environment)
    return ended.returncode, (directory / "done").read_text().splitlines()


def test_kubernetes_starts_all_pods_at_once_and_updates_none_itself():
    spec = files.manifests()["StatefulSet"]["spec"]
    assert (spec["podManagementPolicy"], spec["updateStrategy"]["type"]) == ("Parallel", "OnDelete")


@pytest.mark.parametrize(
    ("pods", "chosen"), [("old old old", 2), ("old old new", 1), ("old-unready old new", 0)]
)
def test_a_pod_is_replaced_after_the_others_have_stayed_ready(tmp_path, pods, chosen):
    eviction = f"evict /api/v1/namespaces/test/pods/now-{chosen}/eviction"
    assert roll(tmp_path, pods, pods, "new new new") == (0, ["sleep 30", eviction])


@pytest.mark.parametrize(
    "pods",
    [
        "old old new-unready",
        "new-unready old old",
        "old old new-pending",
        "old old terminating",
        "old-unready old-unready old",
        "old-unready old new-unready",
        "new new new-unready",
        "old old",
        "old old old old",
        "",
    ],
)
def test_no_second_pod_is_taken_down(tmp_path, pods):
    assert roll(tmp_path, pods, pods, "new new new") == (0, ["sleep 2", "sleep 2"])


@pytest.mark.parametrize("later", ["flapped old old", "old-unready old old"])
def test_a_change_during_the_pause_calls_it_off(tmp_path, later):
    assert roll(tmp_path, "old old old", later, "new new new") == (0, ["sleep 30"])


def test_a_stale_revision_is_not_believed_and_a_failure_ends_the_script(tmp_path):
    assert roll(tmp_path, "new new new", observed=1) == (1, ["sleep 2"])
