import os

import pytest


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "job/cpu.max": "50000 100000",
            "job/step/cpu.max": "max 100000",
            "job/memory.max": "1000000",
        },
        {
            "proc/self/cgroup": "2:cpu,cpuacct:/host/path\n1:memory:/host/path",
            "cpu,cpuacct/cpu.cfs_quota_us": "100000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "1000000",
        },
    ],
    ids=["v2", "v1"],
)
def test_a_container_s_limits_count(tmp_path, monkeypatch, files):
    from jaxqec._support import machine

    for name, text in files.items():
        path = tmp_path / ("" if name.startswith("proc") else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.cores(), machine.host_memory()) == (1, 1_000_000)
