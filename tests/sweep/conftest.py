import pytest

from tests.sweep import support


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The folder of `support.SWEEP`, run undisturbed."""
    folder = tmp_path_factory.mktemp("reference")
    support.finish(support.start("sweep", *support.SWEEP, "--out", folder))
    return folder


@pytest.fixture
def gate(tmp_path):
    gate = support.Gate(tmp_path)
    yield gate
    gate.open()


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command in this process, check its status, and return what it printed."""
    from sejax.cli import main

    monkeypatch.chdir(support.HERE)

    def run(*arguments, status=0):
        try:
            actual = main(list(map(str, arguments)))
        except SystemExit as stop:
            actual = stop.code
        stdout, stderr = capsys.readouterr()
        assert actual == status, stderr
        return stdout + stderr

    return run
