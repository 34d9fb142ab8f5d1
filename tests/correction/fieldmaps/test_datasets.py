"""Finding and reading field maps in BIDS datasets."""

import json

import numpy as np
import pytest

from fodbids.correction.fieldmaps.find import find_fieldmap
from fodbids.correction.fieldmaps.measure import measure_field
from fodbids.correction.susceptibility import Encoding
from fodbids.io.images import save_image
from fodbids.io.runs import Run

UP, DOWN = Encoding(1, 0.05), Encoding(1, -0.05)
TIME = {"TotalReadoutTime": 0.05}
AP, PA = ({"PhaseEncodingDirection": letter, **TIME} for letter in ("j", "j-"))
DWI = "ses-1/dwi/sub-1_ses-1_dir-AP_dwi.nii.gz"
LINK = {"IntendedFor": DWI}


class Dataset:
    def __init__(self, root, head):
        self.root, self.head = root, head

    def add(self, name, metadata=None, volume=None, affine=None, session=1):
        folder = "dwi" if name.endswith(("dwi", "sbref")) else "fmap"
        stem = self.root / f"sub-1/ses-{session}/{folder}/sub-1_ses-{session}_{name}"
        stem.parent.mkdir(parents=True, exist_ok=True)
        volume = np.ones((4, 11, 4), np.float32) if volume is None else volume
        path = stem.with_suffix(".nii.gz")
        save_image(path, volume, self.head.grid() if affine is None else affine)
        if metadata is not None:
            stem.with_suffix(".json").write_text(json.dumps(metadata))
        return stem

    def run(self, metadata=AP):
        stem = self.add("dir-AP_dwi", metadata)
        sidecars = (stem.with_suffix(".json"),)
        return Run(self.root / "sub-1" / DWI, "sub-1", "1", sidecars=sidecars, dataset=self.root)

    def found(self, metadata=AP):
        sources = find_fieldmap(self.run(metadata))
        return [candidate.images[0].name[6:-7] for candidate in sources.candidates]

    def field(self, metadata=AP):
        scan = self.head.scan(UP)
        return measure_field(find_fieldmap(self.run(metadata)), scan.volume, scan.affine)


@pytest.fixture
def dataset(tmp_path, head):
    return Dataset(tmp_path, head)


@pytest.mark.parametrize(
    "target", [DWI, [f"bids::sub-1/{DWI}"], ["other", 3, DWI[:-3]], f"/data/bids/sub-1/{DWI}"]
)
def test_intended_for_links_in_either_spelling(dataset, target):
    dataset.add("dir-PA_run-1_epi", PA | {"IntendedFor": DWI.replace("AP", "LR")})
    dataset.add("dir-PA_run-2_epi", PA | {"IntendedFor": target})
    assert dataset.found() == ["ses-1_dir-PA_run-2_epi"]


def test_identifiers_outrank_intended_for_and_stay_in_their_session(dataset):
    dataset.add("dir-PA_run-1_epi", PA | LINK)
    for session in (0, 1, 2):
        dataset.add("dir-PA_run-2_epi", PA | {"B0FieldIdentifier": ["a", "b"]}, session=session)
    assert dataset.found(AP | {"B0FieldSource": "b"}) == ["ses-1_dir-PA_run-2_epi"]


def test_candidates_come_in_order_of_merit(dataset):
    dataset.add("fieldmap", LINK | {"Units": "Hz"})
    dataset.add("dir-PA_dwi", PA)
    dataset.add("dir-PA_part-phase_dwi", PA)
    dataset.add("dir-PA_dwi", PA, session=2)
    dataset.add("dir-AP_epi", AP | LINK)
    dataset.add("dir-PA_epi", PA | LINK)
    assert dataset.found() == ["ses-1_dir-PA_epi", "ses-1_dir-PA_dwi", "ses-1_fieldmap"]


def test_opposition_is_judged_in_the_world(dataset, head):
    flipped = head.grid((4, -4, 4))
    dataset.add("dir-a_epi", AP | LINK, affine=flipped)
    dataset.add("dir-b_epi", PA | LINK, affine=flipped)
    assert dataset.found() == ["ses-1_dir-a_epi"]


def test_sidecars_are_inherited_and_listed(dataset):
    general = dataset.root / "dir-PA_epi.json"
    general.write_text(json.dumps({"PhaseEncodingDirection": "j-", "EffectiveEchoSpacing": 0.003}))
    stem = dataset.add("dir-PA_epi", LINK)
    sources = find_fieldmap(dataset.run())
    assert sources.candidates[0].encoding == Encoding(1, pytest.approx(-0.03))
    assert set(sources.files) == {general, stem.with_suffix(".json"), stem.with_suffix(".nii.gz")}


@pytest.mark.parametrize(
    "own, name, metadata, reason",
    [
        (AP, "magnitude1", None, "no field map and no run of opposite phase encoding"),
        (AP, "run-2_dwi", AP, "no field map and no run of opposite phase encoding"),
        (AP, "dir-PA_epi", PA, "dir-PA_epi.nii.gz is not linked"),
        (AP, "dir-PA_epi", [], "dir-PA_epi.json: must hold a JSON object"),
        (AP, "dir-PA_epi", AP | LINK, "dir-PA_epi.nii.gz is not opposed"),
        (AP, "dir-PA_epi", LINK, "dir-PA_epi.nii.gz has no PhaseEncodingDirection"),
        (TIME, "dir-PA_epi", PA | LINK, "dwi.nii.gz has no PhaseEncodingDirection"),
        (AP | {"B0FieldSource": "x"}, "dir-PA_epi", PA, "has the B0FieldIdentifier x"),
        (AP, "fieldmap", LINK, "needs Units"),
        (AP, "phasediff", LINK | {"EchoTime1": 4.9, "EchoTime2": 7.4}, "in seconds, EchoTime1"),
        (AP, "phase1", LINK, "no phase2"),
        (AP | {"TotalReadoutTime": 50}, "fieldmap", LINK, "neither TotalReadoutTime nor"),
    ],
)
def test_what_is_missing_is_said(dataset, own, name, metadata, reason):
    dataset.add(name, metadata)
    field = measure_field(find_fieldmap(dataset.run(own)), np.ones((4, 11, 4)), np.eye(4))
    assert field.hz is None
    assert reason in field.note


def test_a_damaged_field_map_gives_way_to_the_unweighted_volumes_of_an_opposed_run(dataset, head):
    still = head.scan(DOWN, seed=1).volume
    moved = head.scan(DOWN, pose=head.pose(millimetres=(0, 12, 0))).volume
    dataset.add("dir-PA_epi", PA | LINK, 0 * still)
    stem = dataset.add("dir-PA_dwi", PA, np.stack([still[::-1], still, moved], -1))
    stem.with_suffix(".bval").write_text("1000 5 0")
    field = dataset.field()
    assert head.error(field.hz) < 2
    assert field.facts["Sources"] == ["sub-1_ses-1_dir-PA_dwi.nii.gz"]
    assert field.warnings == (
        "The field from sub-1_ses-1_dir-PA_epi.nii.gz was not applied: an image is blank.",
    )


def test_opposed_images_need_no_readout_time(dataset, head):
    dataset.add("dir-PA_epi", LINK | {"PhaseEncodingDirection": "j-"}, head.scan(DOWN).volume)
    field = dataset.field({"PhaseEncodingDirection": "j"})
    assert head.error(field.hz * field.encoding.seconds / UP.seconds) < 2
    assert "TotalReadoutTime" in field.note


def test_a_pair_on_another_axis_serves(dataset, head):
    for name, letter, sign in (("LR", "i", 1), ("RL", "i-", -1)):
        volume = head.scan(Encoding(0, sign * 0.05)).volume
        dataset.add(f"dir-{name}_epi", LINK | TIME | {"PhaseEncodingDirection": letter}, volume)
    assert head.error(dataset.field().hz) < 2.5


@pytest.mark.parametrize("kind", ["phasediff", "phases", "fieldmap", "bare"])
def test_each_kind_of_gradient_echo_map_is_read(dataset, head, kind):
    phase, magnitude = head.gradient_echo(0.008, head.grid(), head.shape)
    if kind != "bare":
        dataset.add("magnitude" if kind == "fieldmap" else "magnitude1", None, magnitude)
    if kind == "fieldmap":
        dataset.add(kind, LINK | {"Units": "rad/s"}, 2 * np.pi * head.hz(head.points(head.grid())))
    elif kind == "phases":
        dataset.add("phase1", LINK | {"EchoTime": 0.004}, np.full(head.shape, 2.0))
        dataset.add("phase2", {"EchoTime": 0.012}, np.angle(np.exp(1j * (phase + 2))))
    else:
        times = {"EchoTime1": 0.004, "EchoTime2": 0.012}
        dataset.add("phasediff", LINK | times, (phase * 4095 / np.pi).astype(np.int16))
    field = dataset.field()
    assert head.error(field.hz) < 2
    assert ("could not be checked" in str(field.warnings)) == (kind == "bare")


def test_an_intended_for_that_leads_nowhere_is_quoted(dataset):
    dataset.add("dir-PA_epi", PA | {"IntendedFor": "dwi/sub-1_acq-old_dwi.nii.gz"})
    (warning,) = find_fieldmap(dataset.run()).warnings
    assert '"dwi/sub-1_acq-old_dwi.nii.gz"' in warning and "add IntendedFor" not in warning


def test_a_single_band_reference_serves(dataset):
    for name, metadata in (("dir-AP_sbref", AP), ("dir-PA_sbref", PA)):
        dataset.add(name, metadata | {"B0FieldIdentifier": "p"})
    assert dataset.found(AP | {"B0FieldSource": "p"}) == ["ses-1_dir-PA_sbref"]


@pytest.mark.parametrize("link", [LINK, {"B0FieldIdentifier": "p"}])
def test_another_sessions_image_serves_only_under_the_same_shim(dataset, link):
    own, shim = AP | {"B0FieldSource": "p"}, {"ShimSetting": [1, 2, 3]}
    dataset.add("dir-PA_epi", PA | link | shim, session=2)
    sources = find_fieldmap(dataset.run(own))
    assert not sources.candidates and "another session" in sources.warnings[0]
    assert dataset.found(own | shim) == ["ses-2_dir-PA_epi"]


@pytest.mark.parametrize("series", ["b0 last", "dropout first", "dropout first of two"])
def test_the_sound_unweighted_volumes_of_a_series_are_found(dataset, head, series):
    sound, again = (head.scan(DOWN, seed=seed).volume for seed in (1, 2))
    spoilt = sound * np.where(np.arange(26) % 7 == 5, 0.3, 1)
    volumes = {
        "b0 last": [0.4 * sound[::-1]] * 10 + [sound],
        "dropout first": [spoilt, sound, again],
        "dropout first of two": [spoilt, sound],
    }
    dataset.add("dir-PA_epi", PA | LINK, np.stack(volumes[series], -1))
    field = dataset.field()
    assert head.error(field.hz) < 2 and not field.warnings


def test_readout_times_that_differ_much_are_a_warning(dataset, head):
    dataset.add("dir-PA_epi", PA | LINK, head.scan(DOWN).volume)
    (warning,) = dataset.field(AP | {"TotalReadoutTime": 0.1}).warnings
    assert "2.0 times as distorted" in warning


def test_a_field_filed_as_a_phase_difference_needs_its_units(dataset, head):
    magnitude = head.gradient_echo(0.008, head.grid(), head.shape)[1]
    hz = 1.2 * head.hz(head.points(head.grid())) * (magnitude > 100)
    sidecar = LINK | {"EchoTime1": 0.004, "EchoTime2": 0.006}
    dataset.add("magnitude1", None, magnitude)
    dataset.add("phasediff", sidecar, hz)
    assert "scale of its values is unknown" in dataset.field().warnings[0]
    dataset.add("phasediff", sidecar | {"Units": "Hz"}, hz / 1.2)
    assert head.error(dataset.field().hz) < 2
