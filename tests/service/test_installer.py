"""Tests of the installer, in a folder of its own and with stubs for the programs that would change the machine."""

import os
import subprocess
import sys

import pytest

from netdensest.settings import loading
from tests import needs


@pytest.fixture
def install(tmp_path, write):
    needs.require(sys.platform == "linux", "Linux")
    programs = dict.fromkeys(
        ["systemctl", "groupadd", "groupdel", "chgrp"], f'echo "${{0##*/}} $*" >>{tmp_path}/calls'
    )
    programs |= {
        "id": "echo 0",
        "python": f'mkdir -p "$3/bin" && cp {tmp_path}/bin/pip {tmp_path}/bin/netdensest "$3/bin"',
    }
    programs |= {"pip": "true", "netdensest": f'{sys.executable} -m netdensest "$@"'}
    for name, script in programs.items():
        write(f"#!/bin/sh\n{script}\n", f"bin/{name}").chmod(0o755)
    env = os.environ | {
        "DESTDIR": f"{tmp_path}/root",
        "PYTHON": f"{tmp_path}/bin/python",
        "PATH": f"{tmp_path}/bin:{os.environ['PATH']}",
    }
    return lambda *arguments: (
        subprocess.run([needs.ROOT / "systemd/install.sh", *arguments], env=env).returncode
    )


def test_each_input_is_set_up_and_all_is_removed_again(install, tmp_path, capfd):
    root = tmp_path / "root"
    (folder := root / "srv/it's & more").mkdir(parents=True)
    assert [
        install("eth0"),
        install("--flows", "127.0.0.1:6343", "10088"),
        install("--follow", folder, "10089"),
    ] == [0] * 3
    assert [install("--flows", "6343"), install("a b"), install("--follow", root / "absent"), install()] == [
        2
    ] * 4
    configs = sorted((root / "etc/netdensest").iterdir())
    flows, follow, interface = (loading.load(str(path), {}, {}) for path in configs)
    assert (flows.flows, flows.listen) == ("127.0.0.1:6343", "127.0.0.1:10088")
    assert (follow.follow, interface.interface) == (str(folder), "eth0")
    assert {path.stat().st_mode & 0o777 for path in configs} == {0o640}
    assert "systemctl restart netdensest@flows-6343.service" in (tmp_path / "calls").read_text()

    assert "_netdensest_completion" in next(root.rglob("completions/netdensest")).read_text()

    assert (install("eth0"), "warning" in capfd.readouterr().err) == (0, False)
    assert (install("eth1"), "so eth1 is not read" in capfd.readouterr().err) == (0, True)
    assert install("--rollback") == 2  # the same release is installed only once
    assert install("--uninstall") == 0
    assert sorted(path for path in root.rglob("*") if not path.is_dir()) == configs
    assert install("--uninstall", "--purge") == 0
    assert not (root / "etc/netdensest").exists()
