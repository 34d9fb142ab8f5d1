import json

import numpy as np
import pytest

from fodbids.connectome.files import read_stats
from fodbids.connectome.outputs import write_regional_means
from fodbids.errors import InputError
from fodbids.io.naming import RunNames


def test_any_map_becomes_a_column_that_is_averaged_as_its_measure_says(tmp_path, write_atlas):
    labels = np.array([1, 1, 1, 2, 2, 2], "i2").reshape(6, 1, 1)
    image = write_atlas(tmp_path / "sub-01_seg-A_dseg.nii.gz", labels, np.diag([2, 2, 2, 1]))
    maps = {
        "mtr": np.array([1, 3, np.nan, 5, np.nan, np.nan]),
        "noddi_ndi": np.array([0.2, 0.8, 0.9, 0.5, 0.5, 0.5]),
        "noddi_fwf": np.array([0, 0.5, 1, 0, 0, 0]),
    }
    run = RunNames(tmp_path, "sub-01")
    table, sidecar = write_regional_means(run, "csd", image, labels > 0, maps, [])
    first, second = read_stats(table)
    assert list(first)[-4:] == ["fdnorm", "noddi_ndi", "noddi_fwf", "mtr"]
    assert (first["volume"], first["mtr"], first["noddi_ndi"]) == pytest.approx((24, 2, 0.4))
    assert second["mtr"] is None and second["fa"] is None
    assert "neurite density" in json.loads(sidecar.read_text())["noddi_ndi"]["Description"]


def test_a_table_with_fewer_columns_opens_and_a_damaged_one_does_not(tmp_path):
    (path := tmp_path / "stats.tsv").write_text("index\tname\tfa\n3\tn/a\t0.5\n")
    assert read_stats(path) == [{"index": 3, "name": "n/a", "fa": 0.5}]
    for text in ("index\tname\tfa\n", "index\tname\tfa\n3\ta\n", "index\tname\tfa\n3\ta\tx\n"):
        path.write_text(text)
        with pytest.raises(InputError, match="damaged"):
            read_stats(path)
