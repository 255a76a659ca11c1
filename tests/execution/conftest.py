import os

import pytest


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """Put Bash scripts on the PATH. They keep their notes in $NOTES, which is `tmp_path`."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.setenv("NOTES", str(tmp_path))

    def write(**scripts):
        for name, script in scripts.items():
            (folder / name).write_text(f"#!/bin/bash\n{script}\n")
            (folder / name).chmod(0o755)

    # No test may reach a real Slurm by accident.
    write(**dict.fromkeys(("sbatch", "squeue", "scancel", "scontrol", "sacct"), "exit 1"))
    return write
