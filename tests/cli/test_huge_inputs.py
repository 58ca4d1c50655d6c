"""Inputs that would take gigabytes are refused within the memory of a small machine."""

import resource
import subprocess
import sys

import pytest

pytestmark = pytest.mark.accept


def refusal(folder, *args):
    done = subprocess.run(
        [sys.executable, "-m", "emcm", *args],
        cwd=folder,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
    )
    assert done.returncode == 2, done.stderr
    return done.stderr


@pytest.mark.parametrize("piece", [",", "ab,", "x", "\n", '"\n",'], ids=repr)
def test_a_sheet_of_120_mib_in_one_row_or_none(tmp_path, piece):
    content = "endpoint,meter_serial,note\n1,A,😀," + piece * ((120 << 20) // len(piece))
    (tmp_path / "huge.csv").write_bytes(content.encode())
    assert "the limit of" in refusal(tmp_path, "inventory", "import", "huge.csv")
    (tmp_path / "huge.csv").unlink()


def test_a_profile_of_two_thousand_large_tables(tmp_path):
    tables = "".join(f"  MT{number}: {{size: 1048576}}\n" for number in range(2040))
    (tmp_path / "huge.yaml").write_text(f"tables:\n{tables}")
    assert "the limit of" in refusal(tmp_path, "meter", "diff", "huge.yaml", "generic")
