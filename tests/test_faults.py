"""Too little memory, lost processes and missing libraries each end in one line."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import polars as pl
import psutil
import pytest
from helpers import YD, ZERO, switchback_log

import dml4ssi as ssi
from dml4ssi import memory
from dml4ssi.cluster.client import connect, run_tasks
from dml4ssi.simulate.parallel import as_finished

COMMAND = [sys.executable, "-m", "dml4ssi"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits and signals")


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "cache"),
    [
        ("0::/pod/job", "", "memory.max", "memory.current", "inactive_file"),
        (
            "4:cpu,memory:/pod/job",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_active_file",
        ),
    ],
)
def test_a_limit_on_a_group_above_counts(line, folder, limit, usage, cache, tmp_path, monkeypatch):
    (job := tmp_path / folder / "pod" / "job").mkdir(parents=True)
    files = {limit: 300_000_000, usage: 280_000_000, "memory.stat": f"{cache} 70000000\nanon 5"}
    for name, content in {**files, f"job/{limit}": "max", "own": line}.items():
        (job.parent / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", job.parent / "own")
    with pytest.raises(ssi.InputError, match=r"container's limit leaves 90 MB.*--cluster"):
        ssi.direct_effect(switchback_log(), **YD)
    with pytest.raises(ssi.InputError, match=r"container's limit.*--cluster"):
        ssi.long_run_effect(switchback_log(), **YD, state="x")


def test_a_simulation_that_cannot_fit_is_refused(run):
    for line in ("simulate paper-direct", "study paper-direct"):
        code, _, error = run(f"{line} --n {10**12}")
        assert code == 2
        assert "Simulating 1,000,000,000,000 rows needs about" in error


@linux
def test_under_a_limit_on_address_space(tmp_path):
    def capped(name, size):
        flags = ["--outcome", "y", "--treatment", "d", "--propensity", "0.5"]
        limited = ["sh", "-c", f'ulimit -v {size}; exec "$@"', "sh", *COMMAND]
        return subprocess.run([*limited, "direct", tmp_path / name, *flags], capture_output=True)

    switchback_log().to_csv(tmp_path / "small")
    pl.select(y=pl.zeros(20_000_000, pl.Int8), d=True).write_parquet(tmp_path / "large")
    assert capped("small", 3_000_000).returncode == 0
    for refused in (capped("large", 3_000_000), capped("small", 400_000)):
        assert (refused.returncode, refused.stderr.count(b"\n")) == (2, 1)
        assert b"ulimit -v" in refused.stderr


def test_without_openmp_the_package_is_named(run, monkeypatch):
    class Unloadable:
        def find_spec(self, name, *_):
            if name == "lightgbm":
                raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.delitem(sys.modules, "lightgbm", raising=False)
    monkeypatch.setattr(sys, "meta_path", [Unloadable(), *sys.meta_path])
    monkeypatch.setattr(sys, "platform", "linux")
    for line in ("direct rides.csv --outcome fare --treatment discount --state km", "study rental"):
        code, _, error = run(line)
        assert code == 2
        assert "apt-get install libgomp1" in error
    assert ssi.direct_effect(switchback_log(), **YD, propensity=0.5, outcome_learner=ZERO).n == 1200


def test_a_killed_worker_ends_a_study():
    with pytest.raises(ssi.InputError, match=r"worker process was killed.*--workers"):
        list(as_finished(os._exit, [9, 9], 2, None))


@contextmanager
def running_study(folder, *flags):
    """The command once some trials are done, in a process group of its own as in a terminal."""
    path = folder / "study.jsonl"
    line = ["study", "paper-switchback", "--n", "200", "--trials", "600", "--checkpoint", path]
    with subprocess.Popen(
        [*COMMAND, *line, *flags],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as study:
        try:
            while study.poll() is None and not (path.exists() and path.read_text().count("\n") > 2):
                time.sleep(0.05)
            assert len(psutil.Process(study.pid).children()) >= 2
            yield study
        finally:
            with suppress(ProcessLookupError):
                os.killpg(study.pid, signal.SIGKILL)


@linux
@pytest.mark.parametrize("flags", [("--workers", "2"), ("--cluster", "local")])
def test_ctrl_c_stops_cleanly(tmp_path, flags):
    with running_study(tmp_path, *flags) as study:
        os.killpg(study.pid, signal.SIGINT)
        assert "Traceback" not in study.communicate(timeout=120)[1]
    assert study.returncode == 130


@linux
def test_a_killed_study_leaves_no_workers_and_resumes(tmp_path):
    with running_study(tmp_path, "--workers", "2") as study:
        study.kill()
        study.communicate(timeout=120)  # which returns once no worker holds standard error open
    assert study.returncode == -signal.SIGKILL
    path = tmp_path / "study.jsonl"
    kept = path.read_text().rpartition("\n")[0] + "\n"
    path.write_text(kept + '{"trial": 9, "res')
    options = {"n": 200, "trials": kept.count("\n") + 2, "workers": 1, "progress": False}
    resumed = ssi.run_study(ssi.world("paper-switchback"), **options, checkpoint=path)
    assert path.read_text().startswith(kept)
    assert path.read_text().count("\n") == options["trials"] + 1
    assert resumed.equals(ssi.run_study(ssi.world("paper-switchback"), **options))
    with pytest.raises(ssi.InputError, match="differs in seed"):
        ssi.run_study(ssi.world("paper-switchback"), **options, seed=1, checkpoint=path)


@pytest.mark.parametrize(("lost", "message"), [("workers", "no workers"), ("all", "is gone")])
def test_a_cluster_that_goes_away(lost, message, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("dml4ssi.cluster.client.LOST_SECONDS", 1)
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **where
        ) as own,
        pytest.raises(ssi.InputError, match=message),
        connect(own.scheduler_address) as client,
    ):
        results = run_tasks(client, time.sleep, [(0.2,)] * 200)
        next(results)
        threading.Thread(target=own.close if lost == "all" else lambda: own.scale(0)).start()
        list(results)
