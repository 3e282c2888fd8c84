import pytest

from tests.helpers import Spy, simulate


@pytest.fixture
def people():
    return simulate()


@pytest.fixture
def X(people):
    return people[["id", "W", "Z", "kind"]]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command's `main` in a scratch folder, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(main, *arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def spied():
    Spy.calls.clear()
    return Spy.calls
