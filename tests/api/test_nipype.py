"""The factories and interfaces inside someone else's pipeline."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import DataSink, IdentityInterface, Node, Workflow, config

from fodbids.core.sphere import axis_angle
from fodbids.errors import InputError
from fodbids.interfaces.estimate import Estimate
from fodbids.workflows import init_fod_wf
from fodbids.workflows.nodes import steps_of


def error(peaks_file, phantom):
    """Median angle between the main peak and the truth, where there is one fibre."""
    single = phantom.peaks[:, 0].any(1) & ~phantom.peaks[:, 1].any(1)
    found = nib.load(peaks_file).get_fdata()[phantom.scan.mask][single, :3]
    return np.median(axis_angle(found, phantom.peaks[single, 0]))


@pytest.mark.parametrize(("plugin", "masked"), [("Linear", False), ("MultiProc", True)])
def test_the_workflow_runs_inside_another(tmp_path, files, small, plugin, masked):
    given = {name: str(path) for name, path in files.items() if masked or name != "mask_file"}
    source = Node(IdentityInterface(list(given), **given), "source")
    fod = init_fod_wf(name="fibres", models=["csd", "dti"], streamlines=50)
    sink = Node(DataSink(base_directory=str(tmp_path / "out")), "sink")
    outer = Workflow("outer", base_dir=str(tmp_path))
    outer.config["execution"].update(poll_sleep_duration="0.1", crashdump_dir=str(tmp_path))
    outer.connect([(source, fod, [(name, f"inputnode.{name}") for name in given])])
    for kind in ("fod", "peaks", "tractogram"):
        outer.connect(fod, f"outputnode.{kind}_files", sink, kind)
    outer.run(plugin, {"n_procs": 2})

    made = {kind: sorted((tmp_path / "out" / kind).iterdir()) for kind in ("fod", "peaks")}
    assert [path.name for path in made["fod"]] == [
        f"data_model-{model}_param-fod_dwimap.nii.gz" for model in ("csd", "dti")
    ]
    assert all(error(path, small) < 5 for path in made["peaks"])
    tracks = (tmp_path / "out" / "tractogram").iterdir()
    assert [len(nib.streamlines.load(path).streamlines) for path in tracks] == [50, 50]
    assert list(tmp_path.rglob("data_model-csd_param-fod_dwimap.json"))
    assert not list(tmp_path.rglob("*.pkl"))


def test_an_estimator_runs_alone(tmp_path, files, small, caplog):
    outputs = Estimate(model="csd", **files).run(cwd=str(tmp_path)).outputs
    assert Path(outputs.fod_file).is_relative_to(tmp_path)
    assert error(outputs.peaks_file, small) < 5
    assert outputs.product.warnings[0] in caplog.text


@pytest.mark.parametrize(
    "wrong", [{"models": ["CSD"]}, {"tracking": "ifod"}, {"bvec_convention": "mrtrix"}]
)
def test_a_wrong_argument_is_refused_before_anything_runs(wrong):
    with pytest.raises(InputError, match="must be one of"):
        init_fod_wf(**wrong)


def test_provenance_is_written_and_memory_declared(tmp_path, files, monkeypatch):
    monkeypatch.chdir(tmp_path)  # nipype writes some records where it runs
    monkeypatch.setitem(config._config["execution"], "write_provenance", "true")
    fod = init_fod_wf(models=["dti"], tracking="none", mask=files["mask_file"])
    fod.base_dir = str(tmp_path)
    fod.inputs.inputnode.trait_set(**{name: str(path) for name, path in files.items()})
    fod.config["execution"].update(write_provenance="true", crashdump_dir=str(tmp_path))
    fod.run()
    (record,) = tmp_path.glob("workflow_provenance*.provn")
    assert "model-dti_param-fod_dwimap.nii.gz" in record.read_text()
    assert all(step.mem_gb >= 1 for step in steps_of(fod))
