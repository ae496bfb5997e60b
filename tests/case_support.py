"""Small cases to edit, and ways to run them."""

import shutil
from pathlib import Path

from fe_aposteriori import cli
from fe_aposteriori.case.limits import built_in_size
from fe_aposteriori.case.measurements import read_measurements
from fe_aposteriori.case.preparing import prepare
from fe_aposteriori.case.reading import read_case

STORED = Path(__file__).parent / "stored"
ONE_QOI = {'[qois.last]\ntime = "end"\nweight = "x > 0.5"': ""}


def edit(path, changes=None, more=""):
    text = path.read_text(encoding="utf-8")
    for old, new in (changes or {}).items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    path.write_text(text + more, encoding="utf-8")
    return path


def rod(folder, changes=None, more=""):
    """The stored case of a rod, with some text replaced and some added."""
    shutil.copytree(STORED / "rod", folder, dirs_exist_ok=True)
    return edit(folder / "case.toml", changes, more)


def example(model, folder, changes=None, more=""):
    assert command("init", model, folder) == 0
    return edit(folder / "case.toml", changes, more)


def command(*arguments):
    return cli.main([str(each) for each in arguments])


def prepared(path):
    case = read_case(path).case
    found = read_measurements(case)
    return prepare(case, found, built_in_size(case, len(found.times) - 1, found.count))
