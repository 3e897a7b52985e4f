import os
import subprocess
import sys

import pytest

SCRIPT = """
from runoff.models.compiler import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set the Linux way")
def test_a_kernel_is_cached_where_its_own_folder_cannot_be_written(tmp_path):
    (tmp_path / "install").mkdir()
    (tmp_path / "install/module.py").write_text(SCRIPT)
    # A file in the folder's place stops even root.
    (tmp_path / "install/__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, tmp_path / "install/module.py"]
    runs = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert [each.split() for each in runs] == [["42", "0"], ["42", "1"]]
