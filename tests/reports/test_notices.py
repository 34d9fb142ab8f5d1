"""The viewer passes on the notices of the libraries that it holds."""

import re

from fodbids.reports.viewer.niivue import niivue_script


def test_every_dependency_of_niivue_has_its_notice():
    notices, _, bundle = niivue_script().partition("*/")
    listed = re.search(r"\bdependencies:\{([^}]*)\}", bundle)[1]
    libraries = re.findall(r'([@\w/-]+)"?:"', listed)
    assert len(libraries) > 5
    assert [name for name in libraries if not re.search(f"{name} +Copyright", notices)] == []
