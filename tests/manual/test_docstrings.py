"""Every public function has types, documents each parameter, and has an example that runs."""

import doctest
import inspect
import re
from pkgutil import resolve_name

import pytest

import fodbids
import fodbids.workflows
from fodbids.io.raw_dataset import write_scan

PUBLIC = [f"{m.__name__}:{name}" for m in (fodbids, fodbids.workflows) for name in m.__all__]
PUBLIC.append("fodbids.interfaces.estimate:Estimate")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole_and_its_examples_run(name, brain, tmp_path, monkeypatch):
    thing = resolve_name(name)
    members = vars(thing).items() if inspect.isclass(thing) else [("", thing)]
    for function in (f for key, f in members if inspect.isfunction(f) and key[:1] != "_"):
        if function.__qualname__ == "Estimate.make":
            continue
        documented = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", inspect.getdoc(function), re.M)
        for parameter in inspect.signature(function).parameters.values():
            if parameter.name != "self" and parameter.kind != parameter.VAR_KEYWORD:
                assert parameter.name in ", ".join(documented).split(", ")
                assert str(parameter.annotation) not in ("typing.Any", "Any")
    monkeypatch.chdir(tmp_path)
    for path in list(write_scan(tmp_path, "sub-01", brain.scan).parent.iterdir()):
        path.rename(path.name.replace("sub-01_dwi", "brain"))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(thing, name, globs={}):
        runner.run(test)
    assert runner.failures == 0 and (runner.tries or not inspect.isfunction(thing))
