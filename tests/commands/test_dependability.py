"""Failures, kills, reruns and parallel jobs. Patches reach the workers because those are forked."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from fodbids import console
from fodbids.cli.main import main
from fodbids.core.parallel import Workers
from fodbids.errors import InputError
from fodbids.estimators import csd, dti
from fodbids.io import derivatives
from fodbids.reports import participant
from fodbids.scheduling.jobs import run_jobs
from fodbids.tractography.whole_brain import Tractography

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")
COMMAND = [sys.executable, "-m", "fodbids"]


def die(*args, **kwargs):
    os.kill(os.getpid(), signal.SIGKILL)


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def test_one_bad_scan_fails_alone(study, write_bids, small, capfd):
    short = small.scan.take(np.arange(6))
    write_bids(study.bids, {"sub-00": small.scan, "sub-01_dir-PA": short})
    image = study.bids / "sub-00/dwi/sub-00_dwi.nii.gz"
    image.write_bytes(image.read_bytes()[:20_000])
    assert study.run("--stop-on-first-crash", "--nprocs", 1) == 65
    assert not study.files("*fod*")
    assert study.run() == 65
    shown = capfd.readouterr().err
    assert str(image) in shown
    assert "Traceback" not in shown
    states = [study.qc(source)["Status"] for source in ("sub-00", "sub-01", "sub-01_dir-PA")]
    assert states == ["failed", "used", "skipped"]
    assert study.qc("sub-00")["Reason"].startswith(str(image))


@pytest.mark.parametrize(
    ("error", "code", "reason"),
    [
        (InputError("unsuitable:\n  truly"), 65, "unsuitable:   truly"),
        (ZeroDivisionError("bug"), 1, "ZeroDivisionError: bug (traceback in"),
        (MemoryError(), 75, "ran out of memory"),
        (OSError(28, "No space left"), 74, "[Errno 28] No space left"),
    ],
)
def test_one_model_fails_alone(study, monkeypatch, error, code, reason):
    monkeypatch.setattr(csd, "estimate", raising(error))
    assert study.run("--models", "dti", "--tracking", "none") == code
    models = study.qc()["Models"]
    assert (models["csd"]["Status"], models["dti"]["Status"]) == ("failed", "done")
    assert models["csd"]["Reason"].startswith(reason)
    assert len(list(study.out.glob("sub-01/log/*/crash*.txt"))) == 1


def test_a_failed_model_costs_no_other_its_tractogram(study, monkeypatch):
    for model, other in ((csd, "dti"), (dti, "csd")):  # whichever nipype runs first
        with monkeypatch.context() as patch:
            patch.setattr(model, "estimate", raising(InputError("unsuitable")))
            assert study.run("--models", "dti", "--clean-workdir") == 65
        assert study.qc()["Models"][other]["Streamlines"] == 200


def test_filtering_a_run_out_leaves_its_results_alone(study, write_bids, small, tmp_path):
    assert study.run("--tracking", "none") == 0
    before = study.qc()
    write_bids(study.bids, {"sub-01_dir-PA": small.scan})
    (query := tmp_path / "filter.json").write_text('{"dwi": {"direction": "PA"}}')
    assert study.run("--tracking", "none", "--bids-filter-file", query) == 0
    assert (study.qc(), study.qc("sub-01_dir-PA")["Status"]) == (before, "used")


def test_failed_tracking_and_reports_cost_no_fodf_and_are_retried(study, monkeypatch):
    words = [word for word in study.words() if word != "--no-report"]
    with monkeypatch.context() as patch:
        patch.setattr(Tractography, "batches", raising(RuntimeError("bug")))
        patch.setattr(participant, "write_report", die)
        assert main(words) == 1
    assert study.files("*fod_dwimap.nii.gz")
    assert not study.files("*.tck")
    assert study.run() == 0
    assert study.files("*.tck")


def test_a_killed_worker_is_noticed_and_its_run_resumes(study, monkeypatch, capfd):
    with monkeypatch.context() as patch:
        patch.setattr(Tractography, "batches", die)
        assert study.run() == 75
    assert "lack of memory" in capfd.readouterr().err
    assert study.qc()["Status"] == "failed"
    assert study.run() == 0
    shown = capfd.readouterr().err
    assert "tracking through csd" in shown
    assert "fitting" not in shown


def test_a_kill_while_publishing_leaves_whole_files_and_is_repaired(study, monkeypatch):
    def copy_half(source, target):
        if source.suffix == ".tck":
            target.write_bytes(b"half")
            die()
        real(source, target)

    assert study.run() == 0
    whole, real = study.contents(), shutil.copyfile
    with monkeypatch.context() as patch:
        patch.setattr(derivatives.shutil, "copyfile", copy_half)
        assert study.run("--random-seed", 1) == 75
    assert study.files("sub*.tck")[0].read_bytes() == whole[study.files("sub*.tck")[0].name]
    assert study.run() == 0
    assert study.contents() == whole


def test_workers_end_with_a_killed_command(study, tmp_path):
    script = (
        "import os, sys, time; from fodbids.scheduling.jobs import run_jobs\n"
        "list(run_jobs([lambda: print('working', flush=True) or time.sleep(600)], 1))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as command:
        assert command.stdout.readline() == b"working\n"
        command.kill()
        assert command.communicate(timeout=60)[0] == b""  # The worker held the pipe open.


def test_idle_work_waits_for_the_last_job_to_start():
    events = []
    for index, _ in run_jobs([int] * 3, 1, when_idle=lambda: events.append("idle")):
        events.append(index)
    assert events == [0, 1, "idle", 2]


def test_only_what_changed_is_computed_again(study, tmp_path, capfd):
    def steps(*flags):
        assert study.run("-w", tmp_path / "work", *flags) == 0
        shown = capfd.readouterr().err
        return [step for step in ("reading", "fitting csd", "tracking") if f": {step}" in shown]

    everything = ["reading", "fitting csd", "tracking"]
    assert steps() == everything
    first = study.contents()
    assert steps("--nprocs", 1) == []
    study.files("*fod_dwimap.nii.gz")[0].unlink()
    assert steps() == []
    assert study.contents() == first
    assert steps("--tracking", "eudx") == ["tracking"]
    assert len(study.files("*.tck")) == 2
    assert steps("--peak-count", 2) == ["fitting csd", "tracking"]
    assert len(study.files("*.tck")) == 1
    assert steps("--peak-count", 2, "--clean-workdir") == everything

    bval = study.bids / "sub-01/dwi/sub-01_dwi.bval"
    dates = bval.stat()
    bval.write_text(bval.read_text().replace("1000", "1200"))
    os.utime(bval, ns=(dates.st_atime_ns, dates.st_mtime_ns))
    assert steps("--peak-count", 2) == everything
    assert study.qc()["Models"]["csd"]["Shells"] == [1200]


def test_one_seed_gives_one_result_at_any_thread_count(study, write_bids, phantom):
    write_bids(study.bids, {"sub-01": phantom.scan})
    results = []
    for threads, seed in ((1, 5), (3, 5), (3, 6)):
        flags = ("--nprocs", threads, "--random-seed", seed, "--streamlines", 1000)
        assert study.run("--tracking", "prob", "--clean-workdir", *flags) == 0
        results.append(study.contents())
    assert results[0] == results[1]
    tracks = "sub-01_model-csd_track-prob_tractogram.tck"
    assert results[1][tracks] != results[2][tracks]


def test_estimators_stay_within_the_budget(study, monkeypatch):
    def estimate(scan, calibration, options):
        assert options.workers.threads == 2
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        return real(scan, calibration, options)

    real = csd.estimate
    monkeypatch.setattr(csd, "estimate", estimate)
    assert study.run("--nprocs", 2, "--tracking", "none") == 0


def test_parallel_jobs_share_the_output_and_work_folders(study, write_bids, small, tmp_path):
    write_bids(study.bids, {"sub-02_ses-a": small.scan, "sub-02_ses-b": small.scan})
    jobs = [
        ("--session-label", "a", "--models", "dti"),
        ("--session-label", "a", "--models", "csa"),
        ("--session-label", "b"),
    ]
    shared = ("-w", tmp_path / "work", "--bids-database-dir", tmp_path / "index", "--nprocs", 2)
    commands = [subprocess.Popen(COMMAND + study.words(*job, *shared)) for job in jobs]
    assert [command.wait() for command in commands] == [0] * 3
    assert set(study.qc("sub-02_ses-a")["Models"]) == {"csd", "dti", "csa"}
    assert [study.qc(f"sub-02_ses-{session}")["Status"] for session in "ab"] == ["used"] * 2
    assert not list(study.out.rglob(".partial*"))


def test_no_home_no_network_and_nothing_written_beside_the_input(study, tmp_path):
    """Permissions do not bind root, so the home folder is one that cannot be made."""
    script = (
        "import sys; from fodbids.cli.main import main\n"
        "def refuse(event, details):\n"
        "    if event in ('socket.connect', 'socket.getaddrinfo'): print('network', flush=True)\n"
        "sys.addaudithook(refuse)\n"
        "code = main(); import matplotlib, numba\n"
        "print(numba.config.CACHE_DIR, matplotlib.get_cachedir(), 'tensorflow' in sys.modules)\n"
        "sys.exit(code)"
    )
    (tmp_path / "file").touch()
    (cwd := tmp_path / "cwd").mkdir()
    before = sorted(study.bids.rglob("*"))
    shown = subprocess.check_output(
        [sys.executable, "-c", script, *study.words("--tracking", "none")],
        env={"HOME": str(tmp_path / "file" / "home"), "PYTHONPATH": os.pathsep.join(sys.path)},
        cwd=cwd,
        text=True,
    )
    cache = study.out / ".work" / "cache"
    assert shown.split() == [str(cache / "numba"), str(cache / "matplotlib"), "False"]
    assert list(cache.rglob("*.nbi"))
    assert sorted(study.bids.rglob("*")) == before
    assert not list(cwd.iterdir())


def test_steps_can_be_submitted_through_a_nipype_plugin(study, tmp_path, monkeypatch):
    """The stand-in for SLURM runs a job as it is submitted, and loses the one that would fit."""
    sbatch = 'for job; do :; done; echo "$*" >> "$0.log"\n'
    sbatch += 'case "$job" in *fit_csd*) ;; *) sh "$job" >/dev/null 2>&1;; esac\n'
    sbatch += "echo Submitted batch job $$"
    for name, body in (("sbatch", sbatch), ("squeue", "")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.delenv("LOGNAME", raising=False)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("fodbids.scheduling.execution._RESULT_DELAY", 0.1)
    (plugin := tmp_path / "plugin.yml").write_text(
        "plugin: SLURM\nplugin_args: {sbatch_args: --partition=short}"
    )
    assert study.run("--use-plugin", plugin) == 75
    assert (tmp_path / "sbatch.log").read_text().count("--partition=short") == 4
    assert study.files("*fa_dwimap.nii.gz")
    assert "left no result" in study.qc()["Models"]["csd"]["Reason"]
    (study.bids / "sub-01/dwi/sub-01_dwi.bval").write_text("0 1000")
    assert study.run("--use-plugin", plugin) == 65
    assert "sub-01_dwi.bval" in study.qc()["Reason"]


@pytest.mark.parametrize("text", ["plugin: Nothing", "plugin: SLURMGraph", "- a", "a: [", ""])
def test_a_bad_plugin_file_is_named(study, tmp_path, capfd, text):
    (plugin := tmp_path / "plugin.yml").write_text(text)
    assert study.run("--use-plugin", plugin) == 64
    assert str(plugin) in capfd.readouterr().err


def test_long_steps_report_progress(caplog):
    caplog.set_level("INFO", "fodbids")
    Workers(progress=console.progress("fitting", every=0)).map(lambda part: None, 4, chunk=1)
    Workers(progress=console.progress("quick")).map(lambda part: None, 4, chunk=1)
    assert caplog.messages == ["fitting: 25 %", "fitting: 50 %", "fitting: 75 %"]
