"""NiiVue's script, taken from the installed `ipyniivue` package without importing it."""

import re
from importlib import metadata, resources

from fodbids.errors import InputError

_REMEDY = "run `pip install 'ipyniivue>=2.4.4,<2.5'`, then this command with --reports-only"
# The bundle exports only a notebook widget, and its minifier has renamed the class.
_CONSTRUCTION = re.compile(r'Creating new Niivue instance"\);[^;]*;[\w$]+=new ([\w$]+)\(')


def niivue_script() -> str:
    """A JavaScript module that sets `window.Niivue`, with its licences, safe inside `<script>`."""
    try:
        package = metadata.distribution("ipyniivue")
        path = package.locate_file("ipyniivue/static/widget.js")
        bundle = path.read_text(encoding="utf-8")  # type: ignore[call-arg]
    except (metadata.PackageNotFoundError, OSError) as error:
        raise InputError(f"ipyniivue is not installed; {_REMEDY}") from error
    if not (found := _CONSTRUCTION.search(bundle)):
        raise InputError(f"ipyniivue {package.version} is not supported; {_REMEDY}")
    licence = package.read_text("licenses/LICENSE") or "BSD 2-Clause License"
    notices = (resources.files(__package__) / "templates/notices.txt").read_text("utf-8")
    script = f"/* NiiVue\n{licence}\n{notices}*/\n{bundle}\nwindow.Niivue = {found[1]};"
    return script.replace("</script", r"<\/script").replace("<!--", r"\x3C!--")
