"""The methods text and its references."""

import re
from dataclasses import replace
from pathlib import Path

from fodbids.estimators.registry import MODELS
from fodbids.group.study.methods import CLUSTERS, PROCEDURE, SANDWICH
from fodbids.microstructure.settings import MicrostructureSettings
from fodbids.reports.methods.references import REFERENCES, cited
from fodbids.reports.methods.text import describe_model, describe_scan
from fodbids.settings import CorrectionSettings, Settings, TrackSettings


def test_every_citation_has_a_reference_and_every_reference_is_cited():
    settings = Settings(Path(), Path(), output_spaces=("MNI",), atlases=("A",), bundles=())
    settings = replace(settings, correction=CorrectionSettings(denoise="mppca", unring="gibbs"))
    settings = replace(
        settings, microstructure=MicrostructureSettings(()), tracking=TrackSettings(weights=True)
    )
    models = [describe_model(settings, model, own_weights=False) for model in MODELS]
    text = " ".join([describe_scan(settings, False), *models, PROCEDURE, CLUSTERS, SANDWICH])
    for citation in re.findall(r"[\w-]+ (?:et al\.|and \w+) \(?\d{4}", text):
        assert len(cited(citation)) == 1, citation
    assert cited(text) == list(REFERENCES)


def test_a_reference_as_text_and_as_bibtex():
    (work,) = cited("a network (Koppers and Merhof 2016), unlike Colin et al. 2019")
    assert str(work).startswith("Koppers, S.; Merhof, D. (2016). Direct estimation of fiber")
    assert work.bibtex().startswith(
        "@inproceedings{koppers2016direct,\n  author = {Koppers, S. and"
    )
    assert "  pages = {53--60},\n" in work.bibtex()
    keys = {work.bibtex().partition(",")[0].partition("{")[2] for work in REFERENCES}
    assert len(keys) == len(REFERENCES) and all(key.isascii() for key in keys)


def test_the_text_tells_the_corrections_that_were_made():
    def text(*done):
        return describe_scan(Settings(Path(), Path()), False, done)

    moved = {"Steps": ["motion"]}
    mapped = {"Steps": ["motion", "fieldmaps"], "Susceptibility": {"Method": "field map"}}
    assert "head motion, each" in text(moved) and "distortion was not corrected" in text(moved)
    assert "Jezzard" in text(mapped) and "opposite" not in text(mapped)
    assert "supported" in text(moved, mapped) and "supported" not in text(moved, moved)
    assert "none of the corrections" in text({"Steps": []})


def test_the_text_names_the_bundles_and_claims_no_gain_that_was_not_found():
    settings = Settings(Path(), Path(), bundles=("AF", "CST_L"))
    text = describe_model(settings, "deep", own_weights=False)
    assert "arcuate fasciculus (both sides); corticospinal tract (left)." in text
    steady, drifting = ({"Steps": ["drift"], "SignalDrift": drift} for drift in (0.0, 3.0))
    assert "divided out" in describe_scan(settings, False, [steady, drifting])
    assert "divided out" not in describe_scan(settings, False, [steady])
