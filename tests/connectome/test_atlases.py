import re
import zipfile
from importlib import metadata

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial import KDTree

from fodbids.connectome import catalogue
from fodbids.connectome.atlases import Atlas, atlases_for, check_atlases, find_atlases
from fodbids.connectome.files import read_labels, read_regions
from fodbids.errors import InputError
from fodbids.io.freesurfer import standard_names
from fodbids.io.images import save_image

USUAL = catalogue.USUAL_TEMPLATE
OFFSETS = np.moveaxis(np.indices((30, 30, 30)), 0, -1) - 14.5
BRAIN = np.linalg.norm(OFFSETS, axis=-1) < 12
LABELS = (BRAIN * (1 + (OFFSETS[..., 0] > 0))).astype("i2")
TEMPLATE = from_matvec(2 * np.eye(3), [-29, -29, -29])
SCAN = from_matvec(2 * np.eye(3), [-9, -29, -29])


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch, write_atlas):
    """Two templates with an atlas `Halves`; the usual one has `Many` in two variants too."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home := tmp_path / "templateflow"))
    for name, affine in ((USUAL, TEMPLATE), ("Other", TEMPLATE * [[1], [1], [1.5], [1]])):
        start = home / f"tpl-{name}" / f"tpl-{name}"
        write_atlas(start.with_name(f"tpl-{name}_res-02_atlas-Halves_dseg.nii.gz"), LABELS, affine)
        for ending in ("T1w", "desc-brain_mask"):
            nib.Nifti1Image(BRAIN.astype("u1"), affine).to_filename(
                f"{start}_res-02_{ending}.nii.gz"
            )
    folder = home / f"tpl-{USUAL}"
    for desc in ("100", "200"):
        image = folder / f"tpl-{USUAL}_atlas-Many_desc-{desc}_dseg.nii.gz"
        write_atlas(image, LABELS, TEMPLATE).rename(
            folder / image.name.replace("_at", "_res-02_at")
        )
        (folder / f"tpl-{USUAL}_res-01_atlas-Many_desc-{desc}_dseg.nii.gz").touch()
    return home


def advised(error, pattern):
    return re.search(pattern, str(error.value))[0]


def test_a_name_is_sought_in_the_spaces_in_use_and_then_in_the_usual_one():
    assert find_atlases(["Halves"])[0].template.label == USUAL
    assert find_atlases(["Halves"], spaces=["Other:res-2"])[0].template.label == "Other_res-2"
    assert find_atlases(["Halves:tpl-Other"])[0].template.label == "Other"
    assert find_atlases(["Many:desc-100"], spaces=["Other"])[0].template.label == USUAL


def test_an_atlas_with_variants_says_how_to_choose():
    with pytest.raises(InputError, match="could be any") as error:
        find_atlases(["Many"])
    (atlas,) = find_atlases([advised(error, r"Many:desc-200\S*")])
    assert atlas.label == "Many200" and "res-02" in atlas.image.name
    assert atlas.table.name == f"tpl-{USUAL}_atlas-Many_desc-200_dseg.tsv"


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("Havles", "lists: Halves, Many"),
        ("Many:desc-300", "lists: .*desc-100"),
        ("Many:desc-100:res-1", "placeholder.*--fetch-templates"),
        ("Many:100", "NAME"),
        ("missing.nii.gz", "missing.nii.gz: cannot be read"),
    ],
)
def test_an_atlas_that_is_not_there_is_refused(spec, message):
    with pytest.raises(InputError, match=message):
        find_atlases([spec])


def test_fetching_asks_for_the_image_and_its_table(home, monkeypatch):
    asked = []
    monkeypatch.setattr(catalogue, "download", lambda name, select: asked.extend(select(home)))
    assert list(catalogue.find_files("Many:desc-100", [], fetch=True)) == asked


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (LABELS * np.float32(0.5), "not an image of integer labels.*0.5"),
        (-LABELS, "integers from 0"),
        (0 * LABELS, "no labels"),
        (np.stack([LABELS] * 2, -1), "2 volumes"),
    ],
)
def test_an_image_that_holds_no_labels_is_refused(tmp_path, write_atlas, values, message):
    with pytest.raises(InputError, match=f"mine.nii.*{message}"):
        find_atlases([write_atlas(tmp_path / "mine.nii", values, SCAN)])


def test_whole_floats_and_large_numbers_are_read_exactly(tmp_path, write_atlas):
    values = np.where(BRAIN, 614_454_276.0 + LABELS, np.nan)
    labels, _ = read_labels(write_atlas(tmp_path / "mine.nii", values, SCAN))
    assert np.unique(labels).tolist() == [0, 614_454_277, 614_454_278]


def test_names_are_read_as_text_from_any_editors_table(tmp_path):
    rows = ['"name"\t"index"', "none\t0", "007\t3", '"Großhirn, links"\t1', "<b>NA</b>\t2.0", "\t4"]
    (path := tmp_path / "a.tsv").write_text("\r\n".join(rows), "utf-16")
    assert list(read_regions(path).items()) == [
        (1, "Großhirn, links"), (2, "<b>NA</b>"), (3, "007"), (4, "4")
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "write mine.tsv beside it"),
        ("1\tleft\n2\tright\n", "columns index, name"),
        ("index\tname\n1\tleft\n", r"no row for 1 of the labels in mine.nii \(2\)"),
        ("index\tname\n1\tleft\n1\tright\n", "listed twice"),
        ("index\tname\nleft\t1\n", "'left' is not the number"),
    ],
)
def test_a_table_that_does_not_name_the_labels_is_refused(tmp_path, write_atlas, text, message):
    image, table = write_atlas(tmp_path / "mine.nii", LABELS, SCAN), tmp_path / "mine.tsv"
    table.write_text(text) if text else table.unlink()
    with pytest.raises(InputError, match=message):
        find_atlases([image])


@pytest.mark.parametrize(
    ("name", "affine", "source", "expected"),
    [
        ("my_atlas.nii", SCAN, "sub-01", ("myatlas", None)),
        ("my_atlas.nii", TEMPLATE, "sub-01", ("myatlas", USUAL)),
        ("space-Other_atlas-A_dseg.nii", TEMPLATE, "sub-01", ("A", "Other")),
        ("space-Other_atlas-A_dseg.nii", TEMPLATE, "sub-01_space-Other", ("A", None)),
        ("sub-01_space-ACPC_seg-A_dseg.nii", TEMPLATE, "sub-01_run-1_space-ACPC", ("A", None)),
    ],
)
def test_a_files_space_comes_from_its_name_or_grid(
    tmp_path, write_atlas, name, affine, source, expected
):
    (atlas,) = atlases_for(find_atlases([write_atlas(tmp_path / name, LABELS, affine)]), source)
    assert (atlas.label, atlas.template and atlas.template.label) == expected


@pytest.mark.parametrize("space", ["T1w", "MNI305"])
def test_a_file_named_for_another_space_is_refused(tmp_path, write_atlas, space):
    found = find_atlases([write_atlas(tmp_path / f"space-{space}_dseg.nii", LABELS, SCAN)])
    with pytest.raises(InputError, match=f"another space, {space}"):
        atlases_for(found, "sub-01")


def test_each_run_gets_the_file_that_names_it_most_closely(tmp_path, write_atlas):
    names = [f"{start}_seg-A_dseg.nii" for start in ("sub-01", "sub-01_ses-2", "sub-02")]
    found = find_atlases([write_atlas(tmp_path / name, LABELS, SCAN) for name in names])
    for source, name in zip(("sub-01_ses-1", "sub-01_ses-2", "sub-02"), names, strict=True):
        assert [atlas.image.name for atlas in atlases_for(found, source)] == [name]
    with pytest.raises(InputError, match="sub-03 has no atlas A"):
        atlases_for(found, "sub-03")
    twin = find_atlases([write_atlas(tmp_path / "copy" / names[2], LABELS, SCAN)])
    with pytest.raises(InputError, match="both would be written as seg-A"):
        atlases_for(found + twin, "sub-02")


@pytest.mark.parametrize(
    ("shift", "code", "message"),
    [
        (-19.9, "scanner", "another space"),
        (200, "scanner", "misses the brain"),
        (-19.9, "mni", "header puts it in a template's space"),
    ],
)
def test_labels_that_do_not_lie_on_the_scan_are_refused(
    tmp_path, write_atlas, shift, code, message
):
    moved = SCAN + from_matvec(np.zeros((3, 3)), [shift + 0.5, 0, 0]) - np.diag([0, 0, 0, 1])
    found = find_atlases([write_atlas(tmp_path / "mine.nii", LABELS, moved, code=code)])
    with pytest.raises(InputError, match=f"mine.nii: .*{message}") as error:
        check_atlases(found, BRAIN, SCAN)
    renamed = write_atlas(tmp_path / (advised(error, r"tpl-\w+_") + "mine.nii"), LABELS, moved)
    if shift == 200:
        with pytest.raises(InputError, match=f"misses the brain of {USUAL}"):
            find_atlases([renamed])
    else:
        assert find_atlases([renamed])[0].template.label == USUAL


def test_a_whole_brain_atlas_suits_a_slab_or_a_small_mask(tmp_path, write_atlas):
    found = find_atlases([write_atlas(tmp_path / "mine.nii", LABELS, SCAN)])
    check_atlases(found, BRAIN[:, :, 20:23], SCAN @ from_matvec(np.eye(3), [0, 0, 20]))
    check_atlases(found, BRAIN & (OFFSETS[..., 1] > 3), SCAN)
    with pytest.raises(InputError, match="misses the brain"):
        check_atlases(found, ~BRAIN, SCAN)


def parcels(count=40):
    labels = np.zeros(BRAIN.shape, "i2")
    seeds = np.random.default_rng(0).permutation(OFFSETS[BRAIN])[:count]
    labels[BRAIN] = KDTree(seeds).query(OFFSETS[BRAIN])[1] + 1
    return labels


def doubts(image):
    (atlas,) = find_atlases([image])
    return " ".join(atlas.doubts(atlas.load()[0]))


@pytest.mark.parametrize("order", [0, 1, 3])
def test_labels_that_were_interpolated_and_rounded_get_a_warning(tmp_path, write_atlas, order):
    turned = ndimage.rotate(parcels(), 10, reshape=False, order=order).clip(0, 40)
    assert ("interpolated" in doubts(write_atlas(tmp_path / "a.nii", turned, SCAN))) == (order > 0)


def test_interpolation_is_named_as_the_cause_of_labels_without_names(tmp_path, write_atlas):
    turned = ndimage.rotate(10 * parcels(), 10, reshape=False, order=1)
    names = {10 * n: f"r{n}" for n in range(1, 41)}
    with pytest.raises(InputError, match="no row for.*interpolated"):
        find_atlases([write_atlas(tmp_path / "a.nii", turned, SCAN, names)])


def test_whole_numbers_that_were_stored_with_a_slope_are_rounded(tmp_path):
    labels = np.where(BRAIN, parcels() + 2000.0, 0)
    nib.Nifti1Image(labels, SCAN, dtype="i2").to_filename(path := tmp_path / "a.nii")
    assert np.array_equal(read_labels(path)[0], labels)
    nib.Nifti1Image(labels + 0.25 * BRAIN, SCAN, dtype="i2").to_filename(path)
    with pytest.raises(InputError, match=r"such as 20\d\d\.2\d"):
        read_labels(path)


def test_a_table_that_counts_from_zero_is_noticed(tmp_path, write_atlas):
    names = {0: "left", 1: "right"}
    with pytest.raises(InputError, match="one too low"):
        find_atlases([write_atlas(tmp_path / "a.nii", LABELS, SCAN, names)])
    assert "one too low" in doubts(write_atlas(tmp_path / "a.nii", LABELS, SCAN, names | {2: "x"}))
    assert not doubts(write_atlas(tmp_path / "a.nii", LABELS, SCAN, {0: "Unknown", 1: "l", 2: "r"}))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tsv", "Our regions\n\nindex;name\n1;left\n2;right\n"),
        ("a.csv", "ID,Label\n1,left\n2,right\n"),
        ("a.txt", "#No. Label Name: R G B A\n0 Unknown 0 0 0 0\n1 left 1 2 3 0\n2 right 1 2 3 0\n"),
    ],
)
def test_a_table_is_found_and_read_in_other_forms(tmp_path, name, text):
    nib.MGHImage(LABELS, SCAN).to_filename(image := tmp_path / "a.mgz")
    (tmp_path / name).write_text(text)
    labels, affine, regions = find_atlases([image])[0].load()
    assert regions == {1: "left", 2: "right"}
    assert np.array_equal(labels, LABELS) and affine == pytest.approx(SCAN)


@pytest.mark.parametrize("layout", ["freesurfer", "fmriprep"])
def test_freesurfers_grey_matter_alone_makes_the_nodes(tmp_path, layout):
    numbers = np.array([0, 2, 4, 10, 24, 41, 251, 1000, 1024, 2024], "i4")
    values = numbers[parcels(9)]
    if layout == "freesurfer":
        (image := tmp_path / "sub-01/mri/aparc+aseg.mgz").parent.mkdir(parents=True)
        nib.MGHImage(values, SCAN).to_filename(image)
    else:
        image = tmp_path / "sub-01/anat/sub-01_acq-mp_run-2_desc-aparcaseg_dseg.nii.gz"
        save_image(image, values, SCAN)
        rows = "".join(f"{n}\t{name}\n" for n, name in standard_names().items())
        table = "index\tname\n" + rows.replace("Thalamus", "Thalamus-Proper")
        (tmp_path / "desc-aparcaseg_dseg.tsv").write_text(table)
    (atlas,) = atlases_for(found := find_atlases([image]), "sub-01_run-1")
    labels, _, regions = atlas.load()
    thalamus = "Left-Thalamus" + "-Proper" * (layout == "fmriprep")
    assert regions == {10: thalamus, 1024: "ctx-lh-precentral", 2024: "ctx-rh-precentral"}
    assert np.unique(labels).tolist() == [0, *regions] and atlas.label == "aparcaseg"
    with pytest.raises(InputError, match="sub-02 has no atlas"):
        atlases_for(found, "sub-02")


def test_the_template_of_an_atlas_does_not_depend_on_what_was_fetched(home):
    (home / f"tpl-{USUAL}/tpl-{USUAL}_res-02_atlas-Halves_dseg.nii.gz").write_bytes(b"")
    with pytest.raises(InputError, match=f"placeholder in .*{USUAL}.*:tpl-"):
        find_atlases(["Halves"])


@pytest.fixture(scope="module")
def skeleton(tmp_path_factory):
    """TemplateFlow's tables, and empty placeholders for its atlases."""
    home, client = tmp_path_factory.mktemp("skeleton"), metadata.distribution("templateflow")
    with zipfile.ZipFile(client.locate_file("templateflow/conf/templateflow-skel.zip")) as archive:
        archive.extractall(home, [name for name in archive.namelist() if "_dseg." in name])
    return home


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("CerebrA", {24: "R Fusiform", 75: "L Fusiform"}),
        ("HOCPA:desc-th25", {1: "Frontal Pole", 48: "Occipital Pole"}),
        ("HOCPAL:desc-th25", {1: "Left Frontal Pole", 96: "Right Occipital Pole"}),
        ("HOCPAL:desc-th0:tpl-MNI152NLin6Asym", {2: "Right Frontal Pole"}),
        ("HOSPA:desc-th50", {4: "Left Thalamus"}),
        ("DKT31", {91: "91", 1024: "ctx-lh-precentral", 2024: "ctx-rh-precentral"}),
        ("aseg", {17: "Left-Hippocampus"}),
        ("MASSP20", {1: "left-caudate"}),
        ("Schaefer2018:desc-100Parcels7Networks", {1: "7Networks_LH_Vis_1"}),
        ("VALiDATe", {1: "l_prefrontal_cortex"}),
        ("CHARM:desc-level1", {1: "Frontal_Lobe"}),
        ("AAL:cohort-1", {1: "1"}),
        ("v4", {2: "2"}),
    ],
)
def test_templateflows_own_atlases_get_their_names(skeleton, monkeypatch, spec, expected):
    def download(name, select):
        labels = np.array([0, *expected], "i2")[parcels(len(expected))]
        save_image(select(skeleton)[0], labels, TEMPLATE)

    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(skeleton))
    monkeypatch.setattr(catalogue, "download", download)
    atlas = Atlas("any", *catalogue.find_files(spec, [], fetch=True))
    labels, _, regions = atlas.load()
    assert expected.items() <= regions.items() and not atlas.doubts(labels)
