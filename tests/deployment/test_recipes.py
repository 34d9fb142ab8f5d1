"""The files in workflows/ and the container recipes stay in step with the package."""

import configparser
import json
import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import boutiques
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from fodbids.cli.options import make_settings, parse_options
from fodbids.scheduling.execution import read_plugin

ROOT = Path(__file__).parents[2]
RECIPES = ROOT / "workflows"
DESCRIPTOR = RECIPES / "boutiques/fodbids.json"

# Runs a job at once, each task of an array in turn, as SLURM would.
FAKE_SBATCH = r"""#!/bin/bash
last=0
while [[ $1 == --* ]]; do
    [[ $1 =~ --array=0-([0-9]+) ]] && last=${BASH_REMATCH[1]}
    echo "$1" >> "$RECORD.options"; shift
done
for task in $(seq 0 $last); do
    SLURM_ARRAY_TASK_ID=$task SLURM_CPUS_PER_TASK=3 \
        env "${MEMORY:-SLURM_MEM_PER_NODE=2048}" "$@" >> "$RECORD"
done
echo 77
"""


@pytest.mark.parametrize("level", ["participant", "group"])
@pytest.mark.parametrize("preset", sorted(RECIPES.glob("presets/*")), ids=lambda path: path.stem)
def test_presets_parse(tmp_path, preset, level):
    words = [str(tmp_path), str(tmp_path / "out"), level, "--config-file", str(preset)]
    settings = make_settings(parse_options(words))
    assert settings.models and settings.reference_model in (None, *settings.models)


def test_descriptor_is_valid_and_current():
    boutiques.validate(str(DESCRIPTOR))
    expected = runpy.run_path(RECIPES / "boutiques/describe.py")["describe"]()
    assert json.loads(DESCRIPTOR.read_text()) == expected, "run workflows/boutiques/describe.py"


def test_an_invocation_becomes_a_command_that_parses(tmp_path):
    invocation = {
        "bids_dir": str(tmp_path),
        "output_dir": str(tmp_path / "out dir"),
        "analysis_level": "participant",
        "models": ["deep", "csd"],
        "shell": [1000, 2000],
        "no_report": True,
    }
    result = boutiques.execute("simulate", str(DESCRIPTOR), "-i", json.dumps(invocation))
    settings = make_settings(parse_options(shlex.split(result.shell_command)[1:]))
    assert settings.output_dir == tmp_path / "out dir"
    assert settings.models == ("deep", "csd") and settings.read == {"shells": (1000, 2000)}
    assert not settings.report


def test_container_pins_satisfy_the_package():
    lines = (RECIPES / "container/requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    for needed in map(Requirement, setup["options"]["install_requires"].strip().splitlines()):
        if not needed.marker or needed.marker.evaluate({"platform_machine": "x86_64"}):
            assert pins[canonicalize_name(needed.name)] in needed.specifier


def test_both_containers_share_a_base_and_a_recipe():
    docker, singularity = ((ROOT / n).read_text() for n in ("Dockerfile", "Singularity.def"))
    assert re.search(r"ARG BASE=(\S+)", docker)[1] == re.search(r"From: (\S+)", singularity)[1]
    scripts = re.findall(r"\ssh /src/(\S+)", docker)
    assert scripts == re.findall(r"\ssh /src/(\S+)", singularity)
    assert scripts and all((ROOT / script).is_file() for script in scripts)


def test_plugin_file_sends_steps_to_slurm():
    assert read_plugin(RECIPES / "slurm/plugin.yml").name == "SLURM"


def submit(tmp_path, *flags, **variables):
    for name, text in (("sbatch", FAKE_SBATCH), ("app", '#!/bin/bash\necho "${@@Q}"\n')):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    variables |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "FODBIDS": "app", "RECORD": "calls"}
    words = [RECIPES / "slurm/array.sh", "my study", "out", *flags]
    return subprocess.run(words, cwd=tmp_path, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize("chosen, subjects", [("", ["01", "b"]), ("b\n", ["b"])])
def test_array_runs_each_subject_and_then_the_group(tmp_path, chosen, subjects):
    for name in ("sub-01", "sub-b"):
        (tmp_path / "my study" / name).mkdir(parents=True)
    assert submit(tmp_path, "--models", "csd", SUBJECTS=chosen).returncode == 0
    lines = (tmp_path / "calls").read_text().splitlines()
    *tasks, group = (parse_options(shlex.split(line)) for line in lines)
    assert [task["participants"] for task in tasks] == [[subject] for subject in subjects]
    assert (group["analysis_level"], group["participants"]) == ("group", subjects)
    for job in (*tasks, group):
        assert job["bids_dir"].name == "my study"
        assert (job["models"], job["nprocs"], job["memory_gb"]) == (["csd"], 3, 2)
    assert "--dependency=afterany:77" in (tmp_path / "calls.options").read_text()


def test_a_large_study_is_split_into_arrays_that_slurm_accepts(tmp_path):
    subjects = [f"{number:02}" for number in range(5)]
    variables = {"SUBJECTS": " ".join(subjects), "MEMORY": "SLURM_MEM_PER_CPU=9"}
    assert submit(tmp_path, ARRAY_SIZE="3", **variables).returncode == 0
    *tasks, group = map(shlex.split, (tmp_path / "calls").read_text().splitlines())
    assert [task[-3:] for task in tasks] == [["27", "--participant-label", s] for s in subjects]
    assert group[-5:] == subjects
    options = re.findall(r"--(?:array|dependency)=(.*)", (tmp_path / "calls.options").read_text())
    assert options == ["0-2%50", "0-1%50", "afterany:77", "afterany:77:77"]


@pytest.mark.parametrize(
    "flags, message", [((), "no sub-"), (("--participant-label", "01"), "SUBJECTS")]
)
def test_array_refuses_before_it_submits(tmp_path, flags, message):
    result = submit(tmp_path, *flags)
    assert result.returncode == 64 and message in result.stderr
    assert not (tmp_path / "calls").exists()
