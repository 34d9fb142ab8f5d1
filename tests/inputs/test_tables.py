import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fodbids.errors import InputError
from fodbids.inputs.reading.scans import read_scan
from fodbids.inputs.reading.tables import read_bvals, read_bvecs, read_world_table
from fodbids.io.text import MAX_TEXT_BYTES, read_json

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@seeded
@given(
    vectors=st.lists(st.tuples(*[st.floats(-1, 1)] * 3), min_size=4, max_size=20),
    columns=st.booleans(),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", " \t", "\N{NO-BREAK SPACE}"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    style=st.sampled_from(["{:.6f}", "{:+.6e}", "{:.7G}", '"{:.6f}"']),
    decimal_comma=st.booleans(),
)
def test_any_spelling_gives_the_same_vectors(
    tmp_path_factory, vectors, columns, separator, newline, encoding, style, decimal_comma
):
    rows = vectors if columns else np.transpose(vectors)
    text = newline.join(separator.join(map(style.format, row)) for row in rows)
    if decimal_comma and "," not in separator:
        text = text.replace(".", ",")
    path = tmp_path_factory.getbasetemp() / "spelled.bvec"
    path.write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_bvecs(path), vectors, atol=1e-6)


@seeded
@given(st.binary(max_size=40) | st.text("0123456789.,;-+e \n#nan", max_size=40).map(str.encode))
def test_any_bytes_give_numbers_or_an_error_naming_the_file(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.txt"
    path.write_bytes(content)
    for read in (read_bvals, read_bvecs, read_world_table, read_json):
        try:
            assert read(path) is not None
        except InputError as error:
            assert str(error).startswith(str(path))


@pytest.mark.parametrize(
    "text", ["0 995 1000", "0\n995\n1000\n", "0,995,1000", "# b\n0 995\n1e3", "0,0;995,0;1000,0"]
)
def test_bvals_as_row_column_or_wrapped(tmp_path, text):
    (path := tmp_path / "a.bval").write_text(text)
    assert read_bvals(path).tolist() == [0, 995, 1000]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_bvals, "0 500 1,000", "'1,000' could mark decimals or thousands"),
        (read_bvals, "0 1000\n1OOO", "line 2: '1OOO' is not a number"),
        (read_bvals, "0 1_000", "not a number"),
        (read_bvals, "", "no content"),
        (read_bvals, " \n", "no numbers"),
        (read_bvals, "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (read_bvecs, "1 0 0 1\n0 1 0\n0 0 1 0", "row 2 has 3 numbers, but row 1 has 4"),
        (read_bvecs, "1 0 0 1\n0 1 0 0", "3 rows or 3 columns"),
        (read_world_table, "1 0 0\n", "needs 4"),
        (read_json, '{"a": 1,}', "line 1, column"),
        (read_json, "[1]", "JSON object"),
    ],
)
def test_damaged_text_is_explained(tmp_path, read, text, message):
    (path := tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)


def test_oversized_text_is_refused(tmp_path):
    (path := tmp_path / "a.bval").write_text("0 " * MAX_TEXT_BYTES)
    with pytest.raises(InputError, match="limit"):
        read_bvals(path)


def test_unequal_lengths_name_files_and_counts(stored):
    stored.bvecs = stored.bvecs[:-2]
    with pytest.raises(InputError, match=r"34 volumes.*bval has 34 b-values.*bvec has 32 vectors"):
        stored.read()


def test_one_volume_too_many_gets_a_hint(stored):
    stored.bvals, stored.bvecs = stored.bvals[:-1], stored.bvecs[:-1]
    with pytest.raises(InputError, match="34 volumes.*33 b-values.*trace or ADC"):
        stored.read()
    stored.bvals, stored.bvecs = np.r_[stored.bvals, 1000], np.vstack([stored.bvecs, np.zeros(3)])
    assert stored.read().qc["TraceVolumes"] == [33]


def test_missing_table_is_named(stored):
    with pytest.raises(InputError, match=r"sub-01_dwi.nii.gz: has no \.bvec file"):
        stored.read({"bvec": None})


def test_unfetched_table_is_named(stored):
    stored.run.bval.unlink()
    stored.run.bval.symlink_to("../../.git/annex/objects/absent")
    with pytest.raises(InputError, match="bval: has no content.*datalad get"):
        read_scan(stored.run)


def test_small_length_errors_are_normalised(stored):
    stored.bvecs *= np.linspace(0.97, 1.03, 34)[:, None]
    gradients = stored.read().scan.gradients
    np.testing.assert_allclose(gradients.directions, stored.scan.gradients.directions, atol=1e-5)
    assert gradients.weighted_shells == (1000,)


def test_shells_hidden_in_lengths_are_offered(store):
    stored = store(shells=((1000, 15), (2000, 15)))
    stored.bvecs *= np.sqrt(stored.bvals / 2000)[:, None]
    stored.bvals[2:] = 2000
    with pytest.raises(InputError, match="suggest shells.*--bvalue-scaling yes.*b=1000 to 2000"):
        stored.read()
    assert stored.read(bvalue_scaling="yes").scan.gradients.weighted_shells == (1000, 2000)
    stored.data[..., 2:17] = stored.data[..., 17:]
    assert stored.read(bvalue_scaling="no").scan.gradients.weighted_shells == (2000,)


@pytest.mark.parametrize("power", [0.5, 1])
def test_b_values_that_track_the_lengths_are_kept(store, power):
    stored = store(shells=((500, 15), (1000, 15)))
    stored.bvecs *= (stored.bvals[:, None] / 4000) ** power
    loaded = stored.read()
    assert loaded.scan.gradients.weighted_shells == (500, 1000)
    assert any("b-values kept" in warning for warning in loaded.warnings)


def test_unexplained_lengths_need_an_option(store):
    stored = store(shells=((500, 15), (1000, 15)))
    stored.bvecs[::2] *= 0.7
    with pytest.raises(InputError, match="do not explain.*--bvalue-scaling"):
        stored.read()


@pytest.mark.parametrize("vector", [0, np.nan, 0.577])
def test_reference_vectors_end_up_null(stored, vector):
    stored.bvals[0], stored.bvecs[0] = 1, vector
    gradients = stored.read().scan.gradients
    assert gradients.is_b0[0] and not gradients.directions[0].any()


def test_nan_vector_on_a_weighted_volume_is_refused(stored):
    stored.bvecs[5, 1] = np.nan
    with pytest.raises(InputError, match="bvec: volume 5 .* no finite direction"):
        stored.read()


@pytest.mark.parametrize("value", [-5, np.nan, np.inf])
def test_impossible_b_value_is_refused(stored, value):
    stored.bvals[3] = value
    with pytest.raises(InputError, match="volume 3"):
        stored.read()


@pytest.mark.parametrize(("factor", "remedy"), [(0.001, "multiply"), (1e6, "divide")])
def test_other_units_are_flagged(stored, factor, remedy):
    stored.bvals *= factor
    with pytest.raises(InputError, match=f"implausible.*{remedy}"):
        stored.read()
    stored.bvals *= {"multiply": 1000, "divide": 1e-6}[remedy]
    assert stored.read().single_shell == 1000


@pytest.mark.parametrize("shells", [((500, 15), (2000, 15)), ((1000, 20),)])
def test_effective_b_values_are_kept_whatever_the_gradient_amplitude(store, shells):
    stored = store(shells=shells)
    nominal = stored.bvals.copy()
    stored.bvals += np.round(1.5 * np.sqrt(nominal) * stored.bvecs[:, 0]) + 18 * (nominal == 0)
    stored.bvecs *= np.sqrt(nominal / 4000)[:, None]
    loaded = stored.read()
    np.testing.assert_array_equal(loaded.scan.gradients.bvals, stored.bvals)
    assert len(loaded.scan.gradients.weighted_shells) == len(shells)
    assert any("b-values kept" in warning for warning in loaded.warnings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_sidecar_is_read_in_any_encoding_and_a_guess_is_logged(tmp_path, caplog, encoding):
    (path := tmp_path / "a.json").write_text('{"Name": "Hôpital Nord – 3 µT"}', encoding)
    assert read_json(path) == {"Name": "Hôpital Nord – 3 µT"}
    assert ("'Hôpital' is garbled" in caplog.text) == (encoding == "cp1252")


def test_letters_of_another_code_page_cost_no_other_value(tmp_path):
    (path := tmp_path / "a.json").write_text('{"Name": "機能画像", "EchoTime": 0.09}', "cp932")
    assert read_json(path)["EchoTime"] == 0.09
