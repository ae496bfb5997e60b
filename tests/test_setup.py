"""The environment's build script, on a system that lacks things."""

import os
import shutil
import subprocess

from support import ROOT

SCRIPT = ROOT / "docker" / "build-environment"


def build(tmp_path, **settings):
    environment = os.environ | {"FE_APOSTERIORI_CACHE": str(tmp_path / "cache")} | settings
    return subprocess.run(
        [shutil.which("bash"), SCRIPT], env=environment, capture_output=True, text=True
    )


def test_a_system_without_apt_is_told_what_to_do(tmp_path):
    for tool in ("dirname", "uname", "grep", "cksum", "cut"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    result = build(tmp_path, PATH=str(tmp_path))
    assert result.returncode == 3 and "pip install ." in result.stderr
