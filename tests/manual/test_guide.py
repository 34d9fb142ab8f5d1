"""The guide's commands run, and what it quotes exists."""

import ast
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd

from fodbids.cli import benchmark, demo, parser, train

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def test_the_tutorial_finds_the_damage_and_nothing_else(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for commands in re.findall(r"```sh\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S):
        variables = os.environ | {"PATH": path}
        subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=variables, check=True)
    (table,) = tmp_path.glob("study/out/group/comparisons/*/profiles.tsv")
    found = pd.read_csv(table, sep="\t").query("p_fwe < 0.05")
    assert set(zip(found.tract, found.hemi, strict=True)) == {("CST", "L")}
    assert set(found.measure) == {"fa", "fd"} and (found.effect < 0).all()
    assert found.node.between(30, 80).all()
    scores = json.loads((tmp_path / "study/out/sub-02/dwi/sub-02_desc-norm_stats.json").read_text())
    assert scores["FocalP"] == 1 / 7 and scores["Stretches"][0]["tractID"] == "CST_L"
    assert 'href="./sub-02_norm.html"' in (tmp_path / "study/out/sub-02.html").read_text()


def test_troubleshooting_quotes_real_messages():
    trees = (ast.parse(path.read_text()) for path in ROOT.glob("fodbids/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(str(node.value) for node in nodes)
    quoted = re.findall(r'^\| "([^"]+)"', (DOCS / "troubleshooting.md").read_text(), re.M)
    assert len(quoted) > 20 and [text for text in quoted if text not in messages] == []


def test_the_guide_names_only_flags_that_exist():
    parsers = (parser.build_parser(), demo.build_parser(), train._parser(), benchmark._parser())
    flags = {flag for one in parsers for flag in one._option_string_actions}
    pages = ("installation", "tutorial", "troubleshooting", "usage", "anatomy", "bundles", "report")
    text = "".join((DOCS / f"{page}.md").read_text() for page in pages)
    assert set(re.findall(r"(?<![\w-])--[a-z][\w-]+", text)) - flags == set()
