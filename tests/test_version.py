import re
import tomllib

from tests.e2e.processes import ROOT

_IN_A_POM = r"<artifactId>perpro[\w-]*</artifactId>\s*<version>([\d.]+)<"
PLACES = {
    "CHANGELOG.md": r"\A(?:(?!^## ).*\n)*## (\S+)",
    "deploy/**/*.yaml": r"(?:image: perpro:|name: perpro, newTag: )([\d.]+)",
    "docs/**/*.md": r"(?:--tag perpro:|newTag: |perpro-client:)([\d.]+)",
    # Not `**`: Maven may be at work in the folders below.
    "engines/java/pom.xml": _IN_A_POM,
    "engines/java/*/pom.xml": _IN_A_POM,
}


def test_everything_that_names_this_version_agrees():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]

    found = {
        files: {named for path in ROOT.glob(files) for named in re.findall(pattern, path.read_text(), re.MULTILINE)}
        for files, pattern in PLACES.items()
    }

    assert found == {files: {version} for files in PLACES}
