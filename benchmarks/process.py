"""The wall time and peak memory of a whole process."""

import json
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

REG = shutil.which("reg", path=sysconfig.get_path("scripts")) or "reg"
_TIME_LIMIT = 3600

# A child's peak memory starts from its parent's size, so the command is started by a small interpreter.
_WATCHER = f"""
import json, resource, subprocess, sys, time
began = time.time()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, timeout={_TIME_LIMIT}).returncode
print(json.dumps([status, began, time.time() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024]))
"""


@dataclass(frozen=True)
class Cost:
    status: int
    began: float = 0.0
    seconds: float = 0.0
    peak_mb: float = 0.0


def measure(command: Sequence[object], environment: Mapping[str, str] | None = None) -> Cost:
    words = [sys.executable, "-c", _WATCHER, *map(str, command)]
    watched = subprocess.run(words, stdout=subprocess.PIPE, env=environment)
    return Cost(watched.returncode) if watched.returncode else Cost(*json.loads(watched.stdout))
