"""The public API, and the examples of docs/how-to/python.md."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import emcm

MANUAL = (Path(__file__).parents[2] / "docs/how-to/python.md").read_text(encoding="utf-8")


async def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL)
    assert len(blocks) == 3
    await eval(compile("\n".join(blocks), "python.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), {})


def test_every_public_name_exists_and_is_explained():
    for name in set(emcm.__all__) - {"__version__"}:
        assert getattr(emcm, name).__name__ == name
        assert f"`emcm.{name}" in MANUAL
        assert f" as {name}\n" in Path(emcm.__file__).with_suffix(".pyi").read_text()
    assert not hasattr(emcm, "Session")


def test_importing_it_loads_nothing_else():
    script = "import sys, emcm; print([name for name in sys.modules if name.startswith('emcm.')])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


async def test_a_password_is_needed_and_never_shown(tmp_path):
    async with emcm.emulate(password="sesame", protocol="c1221") as port:
        async with emcm.Probe(port, protocol="c1221").session() as meter:
            info = await meter.info()
        assert (info["model"], "clock" in info) == ("GENERIC", False)
        assert "refused a read of ST52: isc" in " ".join(info["problems"])
        probe = emcm.Probe(port, protocol="c1221", password="sesame")
        assert (await probe.clone(tmp_path / "clone.yaml")).refused == {}
        shown = repr(probe) + (tmp_path / "clone.yaml").read_text()
        assert "sesame" not in shown
        assert b"sesame".hex() not in shown
        with pytest.raises(emcm.LinkError, match="refused the password"):
            await emcm.Probe(port, protocol="c1221", password="barley").clone(tmp_path / "other.yaml")
