"""Scans that come without a dataset, and scans that come back from correction."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from fodbids.errors import InputError
from fodbids.inputs.reading.findings import Findings
from fodbids.inputs.reading.given import Given
from fodbids.inputs.reading.scans import ReadSettings, read_scan, read_series


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", ["paths", "image", "arrays", "dipy"])
def test_every_form_gives_what_the_files_give(store, form, sign):
    stored = store(affine=np.diag([2.0 * sign, 2, 2, 1]))
    run, mask, before = stored.run, stored.scan.mask, stored.data.copy()
    given = {
        "paths": Given(str(run.dwi), run.bval, run.bvec),
        "image": Given(nib.load(run.dwi), stored.bvals, stored.bvecs.T, mask),
        "arrays": Given(stored.data, list(stored.bvals), stored.bvecs, mask, stored.affine),
        "dipy": Given(
            nib.Nifti1Image(stored.data, stored.affine),
            gradient_table(stored.bvals, bvecs=stored.bvecs),
            mask=nib.Nifti1Image(mask.astype("u1"), stored.affine),
        ),
    }[form]
    loaded = read_scan(given)
    np.testing.assert_array_equal(loaded.scan.signal, stored.scan.signal)
    np.testing.assert_array_equal(stored.data, before)
    directions = stored.scan.gradients.directions
    np.testing.assert_allclose(loaded.scan.gradients.directions, directions, atol=1e-5)
    assert not any("raw" in warning for warning in loaded.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"affine": None}, "^dwi: an array needs an affine"),
        ({"affine": np.zeros((4, 4))}, "^dwi: its affine"),
        ({"dwi": np.zeros((3, 3, 3, 34), complex)}, "^dwi: must be"),
        ({"bvecs": None}, "^bvecs: is needed"),
        ({"bvecs": np.ones((34, 2))}, "^bvecs: .* 3 rows or 3 columns"),
        ({"bvals": [0, 1000]}, "^dwi: has 34 volumes, but bvals has 2"),
        ({"bvals": ["b"]}, "^bvals: must be"),
        ({"mask": np.ones((3, 3, 3))}, "^mask: has the shape"),
    ],
)
def test_mistaken_argument_is_named(stored, change, message):
    sound = {"dwi": stored.data, "bvals": stored.bvals, "bvecs": stored.bvecs}
    with pytest.raises(InputError, match=message):
        read_scan(Given(**sound | {"affine": stored.affine} | change))


def test_findings_of_the_input_outlast_its_correction(stored, tmp_path):
    fsl = stored.bvecs.copy()
    stored.bvecs = stored.scan.gradients.directions.copy()
    stored.bvecs[5] = 0
    settings = ReadSettings(bvec_convention="world")
    stored.read()
    series = read_series(stored.run, settings)
    assert series.volumes.tolist() == [*range(5), *range(6, 34)]
    np.testing.assert_array_equal(series.data, stored.data[..., series.volumes])
    series.findings.save(tmp_path / "findings.json")

    table = stored.bvals[series.volumes], fsl[series.volumes]
    corrected = Given(series.data, *table, affine=series.affine)
    loaded = read_scan(corrected, settings, Findings.load(tmp_path / "findings.json"))
    np.testing.assert_allclose(
        loaded.scan.gradients.directions, series.gradients.directions, atol=1e-5
    )
    qc = json.loads(json.dumps(loaded.qc))
    assert qc["Images"] == [stored.run.dwi.name] and qc["TraceVolumes"] == [5]
    assert qc["GradientConvention"] == "world" and qc["Shells"][1]["RelativeSignal"] > 0
    assert len(set(loaded.warnings)) == len(loaded.warnings)
    assert any("trace" in text for text in loaded.warnings)
    assert not any("uncorrected" in text for text in loaded.warnings)
