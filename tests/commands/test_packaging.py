import configparser
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_wheel_would_hold_every_file_of_the_package():
    """An editable install finds weights and templates whether or not they are declared."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = [path.parent for path in ROOT.glob("fodbids/**/__init__.py")]
    shipped = {path for package in packages for path in package.glob("*.py")}
    for name, patterns in setup["options.package_data"].items():
        for package in packages if name == "*" else [ROOT.joinpath(*name.split("."))]:
            for pattern in patterns.replace(",", " ").split():
                shipped.update(package.glob(pattern))
    present = {path for path in ROOT.glob("fodbids/**/[!.]*") if path.is_file()}
    assert {path for path in present - shipped if "__pycache__" not in path.parts} == set()
