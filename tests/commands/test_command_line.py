import os
import subprocess
import sys
from pathlib import Path

import pytest

from fodbids import __version__, allocation
from fodbids.cli import environment
from fodbids.cli.main import main
from fodbids.cli.options import make_settings, parse_options
from fodbids.cli.parser import build_parser
from fodbids.inputs.datasets.layout import INPUT_TYPES
from fodbids.inputs.reading.settings import BVEC_CONVENTIONS, SCALINGS, ReadSettings
from fodbids.scheduling.execution import Plugin
from fodbids.scheduling.resources import share_machine
from fodbids.settings import Settings, TrackSettings
from fodbids.tractography.tracking import DEFAULT_CUTOFF, METHODS


def settings_of(study, *flags):
    return make_settings(parse_options([str(study.bids), "out", "participant", *map(str, flags)]))


def code_of(*words):
    try:
        return main([str(word) for word in words])
    except SystemExit as stop:
        return stop.code


def test_help_and_version_load_no_numerical_library():
    script = (
        "import sys, contextlib; from fodbids.cli.main import main\n"
        "for flag in '--help', '--version':\n"
        "    with contextlib.suppress(SystemExit): main([flag])\n"
        "assert 'numpy' not in sys.modules"
    )
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert f"fodbids {__version__}".encode() in shown.stdout
    assert b"fodbids demo" in shown.stdout


def test_choices_are_those_of_the_code_behind_them():
    choices = {action.dest: set(action.choices or ()) for action in build_parser()._actions}
    assert choices["input_type"] == set(INPUT_TYPES)
    assert choices["read.bvec_convention"] == set(BVEC_CONVENTIONS)
    assert choices["read.bvalue_scaling"] == set(SCALINGS)
    assert choices["tracking.method"] == {*METHODS, "none"}
    assert TrackSettings.cutoff == DEFAULT_CUTOFF
    read = {dest.removeprefix("read.") for dest in choices if dest.startswith("read.")}
    assert read == set(vars(ReadSettings()))


def test_every_flag_has_help_for_the_manual():
    assert [action.dest for action in build_parser()._actions if not action.help] == []


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        ("--participant_label sub-01 02 --participant-label 01", "participants", ("01", "02")),
        ("--session-id ses-a", "sessions", ("a",)),
        ("--n-cpus 3", "nprocs", 3),
        ("--mem 8G", "memory_gb", 8),
        ("--mem-mb 2048", "memory_gb", 2),
        ("--mem-gb 1.5", "memory_gb", 1.5),
        ("--skip_bids_validator --notrack", "validate", False),
        ("--debug all", "debug", True),
        ("--shell 1000 2000 --b0-threshold 9", "read", {"shells": (1e3, 2e3), "b0_threshold": 9}),
        ("--tract-format trx trx", "tracking", TrackSettings(formats=("trx",))),
    ],
)
def test_customary_spellings(study, flags, name, value):
    assert getattr(settings_of(study, *flags.split()), name) == value


def test_the_command_line_outranks_a_preset(study, tmp_path):
    (tmp_path / "mask.nii").touch()
    (preset := tmp_path / "study.toml").write_text(
        'models = ["csd", "msmt"]\nstreamlines = 7\nno-report = true\nsloppy = false\n'
        'mask = "mask.nii"\ntracking = "prob"'
    )
    settings = settings_of(study, "--config-file", preset, "--models", "dti", "--tracking", "eudx")
    assert (settings.models, settings.report, settings.sloppy) == (("dti",), False, False)
    assert settings.tracking == TrackSettings("eudx", 7)
    assert settings.read["mask"] == tmp_path / "mask.nii"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_preset_is_read_however_it_was_saved(study, tmp_path, encoding):
    (preset := tmp_path / "study.toml").write_bytes(
        '# Étude\r\nmodels = ["csd"]\r\nignore = ["eddy"]\r\n'.encode(encoding)
    )
    settings = settings_of(study, "--config-file", preset)
    assert (settings.models, settings.correction.ignore) == (("csd",), ("eddy",))


@pytest.mark.parametrize(
    "text", ["models = [", "modles = 1", "streamlines = -3", "[models]\na = 1", 'sloppy = "no"']
)
def test_a_bad_preset_is_named(study, tmp_path, capfd, text):
    (preset := tmp_path / "study.toml").write_text(text)
    assert code_of(*study.words("--config-file", preset)) == 64
    assert str(preset) in capfd.readouterr().err


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--nprocs 0", 64, "whole number"),
        ("--shell nan", 64, "not a number"),
        ("--mem lots", 64, "size"),
        ("--models best", 64, "invalid choice"),
        ("--participant-label ../x", 64, "label"),
        ("--directions 5", 64, "at least 6"),
        ("--mask /absent.nii", 66, "/absent.nii"),
        ("--output-spaces Absent", 66, "--fetch-templates"),
        ("--participant-label 99", 18, "sub-99"),
        ("--reports-only", 18, "no results"),
    ],
)
def test_bad_flags_stop_before_anything_is_written(study, capfd, flags, code, message):
    assert code_of(*study.words(*flags.split())) == code
    shown = capfd.readouterr().err
    assert message in shown
    assert "Traceback" not in shown
    assert not study.out.exists()


def test_bad_positionals(study, tmp_path, monkeypatch):
    assert code_of(study.bids, study.out, "session") == 17
    assert code_of(tmp_path / "absent", study.out, "participant") == 66
    assert code_of(study.bids, study.bids, "participant") == 64
    (study.bids / "dataset_description.json").unlink()
    assert code_of(study.bids, study.out, "participant", "--models", "csd") == 16
    study.out.touch()
    assert study.run() == 73
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    assert study.run("--dry-run") == 73


def test_an_error_found_while_planning_keeps_its_code(study):
    words = study.words("--nprocs", 2, "--directions", 5)
    assert subprocess.run([sys.executable, "-m", "fodbids", *words]).returncode == 64


def test_another_pipelines_folder_is_left_alone(study):
    study.out.mkdir()
    text = '{"Name": "x", "GeneratedBy": [{"Name": "qsiprep"}]}'
    (study.out / "dataset_description.json").write_text(text)
    assert study.run() == 73
    assert [path.read_text() for path in study.out.iterdir()] == [text]


def test_the_budget_follows_the_slurm_allocation(study, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    assert allocation.allocated_cpus() == 1
    assert (settings_of(study).nprocs, settings_of(study).memory_gb) == (1, 0.5)
    monkeypatch.delenv("SLURM_MEM_PER_NODE")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    assert allocation.allocated_memory_gb() == 0.75


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"cpu.max": "300000 100000", "memory.max": 2**29}),
        (
            "0::/job/step",
            {"job/cpu.max": "3 1", "job/step/cpu.max": "max 1", "job/memory.max": 2**29},
        ),
        (
            "4:memory:/job/step\n3:cpu,cpuacct:/docker/unseen",
            {
                "cpu/cpu.cfs_quota_us": 300000,
                "cpu/cpu.cfs_period_us": 100000,
                "cpu/docker/cpu.cfs_quota_us": -1,
                "cpu/docker/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 9223372036854771712,
                "memory/job/memory.limit_in_bytes": 2**29,
            },
        ),
    ],
    ids=["container", "nested", "version 1"],
)
def test_the_budget_follows_control_groups(tmp_path, monkeypatch, own, files):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(allocation, "_CGROUPS", tmp_path)
    monkeypatch.setattr(allocation, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (allocation.allocated_cpus(), allocation.allocated_memory_gb()) == (3, 0.5)


def test_templates_are_still_found_without_a_writable_home(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "absent")})
    environment.redirect_caches(tmp_path / "work")
    assert Path(os.environ["TEMPLATEFLOW_HOME"]).is_relative_to(tmp_path / "absent")


@pytest.mark.parametrize(
    ("options", "runs", "lanes_and_threads"),
    [
        ({"nprocs": 2}, 9, (1, 2)),
        ({"nprocs": 16}, 1, (1, 16)),
        ({"nprocs": 16}, 9, (4, 4)),
        ({"nprocs": 16, "omp_nthreads": 1}, 9, (9, 1)),
        ({"nprocs": 2, "omp_nthreads": 8}, 9, (1, 2)),
        ({"nprocs": 16, "memory_gb": 5}, 9, (2, 8)),
        ({"nprocs": 16, "memory_gb": 1}, 9, (1, 16)),
        ({"nprocs": 16, "low_mem": True}, 9, (1, 16)),
    ],
)
def test_runs_share_one_budget(options, runs, lanes_and_threads):
    settings = Settings(Path(), Path(), **options)
    assert share_machine(settings, Plugin(), runs, run_memory_gb=2) == lanes_and_threads
