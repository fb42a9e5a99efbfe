import shutil

import pytest

from tests.cli.small import write_files
from vpp_pypsa.cli import main


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    write_files(folder)
    return folder


@pytest.fixture
def here(originals, tmp_path, monkeypatch):
    """A working folder with the small study's files in it."""
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capfd):
    """Run a command line, and give its exit code and all that it or any solver wrote."""

    def run(line, *more):
        capfd.readouterr()
        code = main([*line.split(), *more])
        return code, *capfd.readouterr()

    return run
