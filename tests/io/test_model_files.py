import numpy as np
import pytest

from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.io import weights as model_files
from fodbids.io.atomic import replacing
from fodbids.io.weights import load_weights, save_weights, shipped_path

WEIGHTS = Weights("deep", {"a": np.arange(6.0).reshape(2, 3)}, {"seed": 3})


def test_round_trip(tmp_path):
    save_weights(WEIGHTS, tmp_path / "model")
    loaded = load_weights(tmp_path / "model")
    assert (loaded.model, loaded.card) == ("deep", {"seed": 3})
    np.testing.assert_array_equal(loaded.arrays["a"], WEIGHTS.arrays["a"])


@pytest.mark.parametrize("fault", ["missing", "empty", "cut", "pickled", "foreign", "array", "nan"])
def test_bad_files_are_named(tmp_path, fault):
    path = tmp_path / "model.npz"
    if fault in ("empty", "cut"):
        save_weights(WEIGHTS, path)
        path.write_bytes(path.read_bytes()[: 100 * (fault == "cut")])
    elif fault in ("pickled", "foreign"):
        np.savez(path, a=np.array([{}] if fault == "pickled" else [1]))
    elif fault == "array":
        with path.open("wb") as stream:
            np.save(stream, np.ones(3))
    elif fault == "nan":
        save_weights(Weights("deep", {"a": np.array([np.nan])}, {}), path)
    with pytest.raises(InputError, match="model.npz"):
        load_weights(path)


def test_a_newer_format_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(model_files, "FORMAT_VERSION", 99)
        save_weights(WEIGHTS, tmp_path / "model.npz")
    with pytest.raises(InputError, match="upgrade"):
        load_weights(tmp_path / "model.npz")


def test_shipped_weights_are_small_and_have_a_card():
    path = shipped_path("deep")
    assert path.stat().st_size < 20e6
    assert load_weights(path).card["data"] == "simulation"
    assert path.with_suffix(".md").read_text().startswith("# Model card")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file.txt"
    path.write_text("old")
    with pytest.raises(RuntimeError), replacing(path) as partial:
        partial.write_text("half")
        raise RuntimeError
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file.txt", "old")]
