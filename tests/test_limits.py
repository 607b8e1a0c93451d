"""Sizes beyond the limits are refused at once, and the user's environment is left alone."""

import importlib.metadata
import os
import shutil
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.errors import require_firedrake
from fnlsolve.solvers.memory import memory_limits, shared_out
from fnlsolve.timestepping.evolve import _kept_times
from fnlsolve.timestepping.intervals import intervals_of
from fnlsolve.timestepping.timetable import Timetable

ROOT = Path(__file__).parents[1]
(M,), _, u, (x,) = fnl.variables(1)
t, u_t = fnl.time_variables()
HEAT = fnl.Problem(u_t - M, 1, 0)


def nested(depth):
    expr = x
    for _ in range(depth):
        expr = sp.sin(expr, evaluate=False)
    return expr


def evolved(problem=HEAT, **options):
    return fnl.evolve(problem, fd.UnitIntervalMesh(4), (0, 1), 0, **options)


TOO_LARGE = {
    "10,000,000 steps": lambda: evolved(steps=10**9),
    "100,000 entries": lambda: evolved(times=(k / 1e9 for k in range(10**9))),
    "100,000 times at which": lambda: evolved(fnl.Problem(u_t - M, sp.floor(1e9 * t), 0)),
    "highest degree": lambda: evolved(degree=10**6, accuracy=1e-3),
    "highest degree in": lambda: evolved(degree=10**6),
    "at least 1e-16": lambda: evolved(accuracy=1e-30),
    "400 nested": lambda: fnl.Problem(M, nested(2000), 0),
    "400 nested operations": lambda: fnl.Problem(M, 0, nested(2000)),
    "25 levels": lambda: fnl.convergence(fnl.Problem(M, 1, 0), fd.UnitIntervalMesh(2), levels=40),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_a_size_beyond_its_limit_is_refused(limit):
    with pytest.raises(fnl.ProblemError, match=limit):
        TOO_LARGE[limit]()


def test_an_expression_just_within_the_limit():
    solution = fnl.solve(fnl.Problem(M, nested(390), 0), fd.UnitIntervalMesh(16))
    assert solution.at(0.5) == pytest.approx(-np.sqrt(3 / 390) / 8, rel=0.1)


def test_many_kept_times_and_switches():
    times = _kept_times(np.linspace(0, 1, 100_000).tolist(), 1, 0)
    timetable = Timetable([sp.floor(20_000.5 * t)], (1, 0), {}, {x: np.zeros(1)})
    intervals = intervals_of((1, 0), times, timetable)
    stops = [stop for interval in intervals for stop in interval.stops]
    assert len(intervals) == 20_001 and set(times[1:]) <= set(stops)
    assert stops == sorted(stops, reverse=True)


def test_an_image_that_claims_too_many_pixels(tmp_path):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 100_000, 100_000, 8, 0, 0, 0, 0))
    (tmp_path / "huge.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b""))
    with pytest.raises(fnl.ProblemError, match="178,956,970 pixels"):
        fnl.Grid.from_image(tmp_path / "huge.png", [(0, 1), (0, 1)])


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/job/task", "", "memory.max"),
        ("5:cpu,memory:/job/task", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, line, folder, name):
    task = tmp_path / "sys/fs/cgroup" / folder / "job/task"
    task.mkdir(parents=True)
    (task / name).write_text("max\n")
    (task.parent / name).write_text("5000\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(line + "\n")
    assert min(memory_limits(tmp_path).values()) == 5000


def test_each_limit_is_shared_by_its_own_ranks():
    assert shared_out([{"host": 640, f"process {k}": 4} for k in range(32)]) == 128
    assert shared_out([{"host": 64, f"process {k}": 4} for k in range(32)]) == 64
    assert shared_out([{"a": 8}, {"a": 8}, {"b": 8, "job on b": 3}]) == 11


def test_an_old_firedrake_is_named(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "2026.4.1")
    with pytest.raises(
        ImportError, match=r"needs Firedrake 2026\.10 or later, and this is 2026\.4"
    ):
        require_firedrake()


def test_the_run_script_upgrades_a_package_only_in_its_own_folder(tmp_path):
    def wheel(name, version):
        path, info = tmp_path / f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
        with zipfile.ZipFile(path, "w") as file:
            file.writestr(f"{name}.py", f"version = {version!r}")
            file.writestr(
                f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
            )
            file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            file.writestr(f"{info}/RECORD", "")
        return path

    def output(*command):
        return subprocess.run(command, env=environment, check=True, capture_output=True).stdout

    # The script only asks whether a module of this name imports, so an empty one serves.
    environment = {
        "PATH": f"{tmp_path}/venv/bin:{os.defpath}",
        "FNLSOLVE_CACHE": f"{tmp_path}/cache",
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(tmp_path),
    }
    output(sys.executable, "-m", "venv", tmp_path / "venv")
    output("python3", "-m", "pip", "install", wheel("firedrake", "2026.10"), wheel("tool", "1"))
    wheel("tool", "2")
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "fnlsolve").symlink_to(ROOT / "fnlsolve")
    (tmp_path / "scripts/stack/requirements.txt").write_text("tool>=2\n")
    show = "python3", "-c", "import tool; print(tool.version)"
    assert output(tmp_path / "scripts/run", *show) == b"2\n"
    assert output(*show) == b"1\n"
