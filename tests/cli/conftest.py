import json
import shlex
from typing import NamedTuple

import pytest

import xcorrfit as xf
from xcorrfit._cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Command:
    """Runs command lines within this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, line, *more):
        status = main([*shlex.split(line), *map(str, more)])
        return Result(status, *self._capsys.readouterr())

    def json(self, line, *more, status=0):
        result = self(line, *more, "--json")
        assert result.status == status, result.err
        return json.loads(result.out, parse_constant=pytest.fail)

    def error(self, line, *more, status=1):
        """The one line of a refusal."""
        result = self(line, *more)
        assert (result.status, result.out) == (status, ""), result.err
        (message,) = result.err.splitlines()
        assert message.startswith("xcorrfit: error: ")
        assert "--traceback" not in message
        return message


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


@pytest.fixture
def pion(tmp_path):
    """Samples of exp(-0.4 t), which are also in the file pion.nc."""
    samples = xf.simulate.correlator(400, tau=0.5, n_t=12, amplitudes=1, energies=0.4, rng=3)
    dataset = samples.to_dataset(name="pion")
    dataset.mc.to_netcdf(tmp_path / "pion.nc")
    return dataset
