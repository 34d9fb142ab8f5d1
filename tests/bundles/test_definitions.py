from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import from_matvec

from fodbids.bundles.files.definitions import read_definitions, select_bundles
from fodbids.errors import InputError
from fodbids.io.images import save_image

COURSE = "course = [[20, 0, 0, 5], [20, 0, 20, 5], [20, 0, 40, 8]]\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "own.toml").write_bytes(text.encode(encoding))
        return read_definitions(tmp_path / "own.toml")

    return read


def test_the_built_in_bundles_are_mirrored_and_their_nodes_run_one_way():
    found = {one.name: one for one in read_definitions()}
    paired = ["AF", "ATR", "CG", "CST", "FAT", "IFOF", "ILF", "OR", "SLF2", "SLF3", "UF"]
    paired += ["CGH", "FX", "ICP", "MdLF", "SCP", "SLF1", "STR", "VOF"]
    single = ["FMinor", "FMajor", "CCBody", "MCP"]
    assert found.keys() == {f"{tract}_{side}" for tract in paired for side in "LR"} | {*single}
    for tract in paired:
        left, right = (found[f"{tract}_{side}"].node_points for side in "LR")
        assert np.allclose(left, right * [-1, 1, 1]) and (left[:, 0] < 0).all()
        _, forwards, up = right[-1] - right[0]
        assert up > 20 if tract in ("CST", "FAT", "ICP", "SCP", "STR", "VOF") else forwards < -15
    for tract in single:
        nodes = found[tract].node_points
        assert np.allclose(nodes, nodes[::-1] * [-1, 1, 1], atol=1e-6) and nodes[0, 0] < 0


def test_branches_share_the_nodes_of_the_course_up_to_their_junction(read):
    branches = "branches = [[[20, 0, 20, 5], [50, 0, 30, 5]], [[20, 30, 0, 5], [20, 0, 20, 5]]]"
    routes = read(f"[A]\n{COURSE}{branches}")[1].routes
    assert {(*np.rint(r.points[0]), *np.rint(r.points[-1])) for r in routes} == {
        (*start, *end) for start in ((20, 0, 0), (20, 30, 0)) for end in ((20, 0, 40), (50, 0, 30))
    }
    for route in routes:
        junction = np.linalg.norm(route.points - [20, 0, 20], axis=1).argmin()
        assert route.nodes[[0, junction, -1]] == pytest.approx([0, 49.5, 99], abs=1.3)


def test_a_course_written_on_the_left_is_the_left_one_and_takes_its_mask_along(read, tmp_path):
    plane = np.zeros((20, 20, 20), bool)
    plane[5:15, 5:15, 10] = True
    save_image(tmp_path / "plane.nii.gz", plane, from_matvec(np.eye(3), [-30, -10, 10]))
    left, right = read(f'[A]\n{COURSE.replace("[20", "[-20")}through = ["plane.nii.gz"]')
    points = np.array([[-20, 0, 20], [-20, 0, 21], [20, 0, 20], [-20, 0, 24]])
    assert left.hemi == "L" and left.node_points[0, 0] == -20
    assert left.through[0][0].contains(points, 1.0).tolist() == [True, True, False, False]
    assert right.through[0][0].contains(points, 1.0).tolist() == [False, False, True, False]
    assert select_bundles(file=tmp_path / "own.toml").masks == (tmp_path / "plane.nii.gz",)


def test_a_mask_may_be_cropped_tightly_beside_the_course(read, tmp_path):
    save_image(tmp_path / "tip.nii", np.ones((2, 2, 2), bool), from_matvec(np.eye(3), [23, 0, 38]))
    (tip,) = read(f'[A]\n{COURSE}end = "tip.nii"')[1].end
    assert tip.contains(np.array([[22, 0, 38], [20, 0, 38]]), 1.0).tolist() == [True, False]


def test_a_digest_follows_the_meaning_and_not_the_wording(read, tmp_path):
    def digest(text, pad=0, x=19):
        voxels, affine = np.pad(np.ones((3, 3, 3)), pad), from_matvec(np.eye(3), [x, 0, 38])
        save_image(tmp_path / "tip.nii", voxels, affine @ from_matvec(np.eye(3), [-pad] * 3))
        return read(f'{text}end = "tip.nii"')[-1].digest

    plain = digest(f"[A]\n{COURSE}")
    worded = f"[B]\n{COURSE}# a note\n[A]\ntitle = 'x'\n{COURSE.replace('20', '20.0')}"
    assert plain == digest(worded, pad=2)
    assert plain not in (digest(f"[A]\n{COURSE}", x=20), digest(f"[A]\n{COURSE.replace('8', '9')}"))


def test_a_users_bundles_stand_beside_the_built_in_ones(read, tmp_path):
    own = f"[Mine]\n{COURSE}[uf]\n{COURSE}"
    both = [one.name for one in read(f'include = "built-in"\n{own}')]
    assert (
        both[-4:] == ["Mine_L", "Mine_R", "uf_L", "uf_R"] and "AF_L" in both and "UF_L" not in both
    )
    assert [one.name for one in read(own)] == both[-4:]
    chosen = select_bundles(["Mine_L", "AF_R"], tmp_path / "own.toml")
    assert [one.name for one in chosen.load()] == ["AF_R", "Mine_L"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_as_windows_saves_it(read, encoding):
    text = f'[A]\ntitle\xa0= "Faisceau arqué"\n{COURSE}'.replace("\n", "\r\n")
    assert read(text, encoding)[0].title == "Faisceau arqué"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[A\n", "not valid TOML"),
        ("# nothing", "defines no bundle"),
        (f"[A_L]\n{COURSE}", "only letters and digits"),
        (f"[A]\n{COURSE}[a]\n{COURSE}", "differ only in case"),
        ("[A]\ntitle = 'x'", "course must be a list"),
        ("[A]\ncourse = [[20, 0, 0], [20, 0, 40]]", r"\[x, y, z, radius\]"),
        ("[A]\ncourse = [[120, 134, 72, 5], [120, 134, 99, 5]]", "in the template's brain"),
        ("[A]\ncourse = [[20, 0, 0, 5], [20, 0, 3, 5]]", "shorter than 10 mm"),
        (f"[A]\n{COURSE}exclude = []", "has the key 'exclude'"),
        (f"[A]\n{COURSE}end = {{ z = 40 }}", "a box such as"),
        (f"[A]\n{COURSE}end = {{ x = [-30, -10] }}", "does not come near"),
        (f"[A]\n{COURSE}end = {{ z = [-5, 5] }}", "does not come near"),
        (f"[A]\n{COURSE}through = ['absent.nii']", "absent.nii"),
        (f"[A]\n{COURSE}midline = true", "starts at x = 0"),
        (f"[A]\n{COURSE.replace('5]', f'{10**30}]')}", "radius from 1 to 40"),
        (f"[A]\n{COURSE.replace('5]', f'{10**400}]')}", "course must be a list"),
        pytest.param("".join(f"[A{n}]\n" for n in range(40_000)), "40,000 bundles", id="many"),
        (f"[A]\ntitle = \u201cArcuate\u201d\n{COURSE}", "smart"),
        (f'[A]\n{COURSE}end = "C:\\Users\\end.nii"', "Windows path"),
        (f'[A]\n{COURSE}end = "rois\\tip.nii"', "Windows path"),
        (f'include = "all"\n[A]\n{COURSE}', "include can only be"),
        (f"[A]\n{COURSE}least_support = 46", "from 0 to 1"),
    ],
)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=f"own.toml.*{message}"):
        read(text)


def test_the_manuals_example_is_read(read):
    manual = (Path(__file__).parents[2] / "docs/bundles.md").read_text()
    assert [one.name for one in read(manual.split("```toml")[1].split("```")[0])][-2:] == [
        "CBT_L",
        "CBT_R",
    ]


def test_bundles_are_chosen_by_tract_or_by_side():
    assert select_bundles(["cst_l", "AF", "FMinor"]).names == ("AF_L", "AF_R", "CST_L", "FMinor")
    with pytest.raises(InputError, match="no bundle 'arcuate'; choose from AF ATR"):
        select_bundles(["arcuate"])
