"""Two nodes, as network namespaces joined by veth. They share no run folder and no cache."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import purity, run, settings, wait_for

import hogbatch_torch as hb

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        os.geteuid() != 0 or not shutil.which("ip"), reason="needs root and iproute2"
    ),
]
ADDRESSES = ["10.77.0.1", "10.77.0.2"]
EPOCHS = 300


class Cluster:
    def __init__(self, folder, corpus):
        self.names = [f"hogbatch{os.getpid()}-{node}" for node in range(2)]
        self.folder, self.corpus, self.agents = folder, corpus, []

    def ip(self, node, *arguments):
        run("ip", "-n", self.names[node], *arguments, check=True)

    def launch(self, restarts=0):
        options = settings(output="run", dim=64, sample=0, epochs=EPOCHS, threads=1)
        options += [f"data.source={self.corpus}", "sync.timeout=4", "checkpoint.every_seconds=0.2"]
        self.agents = []
        for node, name in enumerate(self.names):
            home = self.folder / str(node)
            home.mkdir(exist_ok=True)
            command = ["ip", "netns", "exec", name, sys.executable, "-m", "torch.distributed.run"]
            command += ["--nnodes=2", f"--node-rank={node}", f"--master-addr={ADDRESSES[0]}"]
            command += [f"--max-restarts={restarts}", "-m", "hogbatch_torch", "train", *options]
            environment = os.environ | {"GLOO_SOCKET_IFNAME": "link0", "HOGBATCH_CACHE": "cache"}
            with (home / "log").open("w") as log:
                self.agents.append(subprocess.Popen(command, cwd=home, env=environment, stderr=log))

    def workers(self, node):
        pids = run("ip", "netns", "pids", self.names[node]).stdout.split()
        return [int(pid) for pid in pids if int(pid) != self.agents[node].pid]

    def log(self, node):
        return (self.folder / str(node) / "log").read_text()

    def wait_for_checkpoint(self):
        wait_for((self.folder / "0/run/checkpoint.safetensors").exists)

    def assert_finishes(self):
        codes = [agent.wait(200) for agent in self.agents]
        assert codes == [0, 0], self.log(0) + self.log(1)
        model = hb.load(self.folder / "0/run")
        assert (model.summary["words"], model.summary["ranks"]) == (EPOCHS * 60_000, 2)
        assert purity(model) > 0.99 and not (self.folder / "1/run").exists()


@pytest.fixture
def cluster(tmp_path, corpus):
    cluster = Cluster(tmp_path, corpus)
    try:
        for name in cluster.names:
            if run("ip", "netns", "add", name).returncode:
                pytest.skip("cannot make network namespaces")
            # torch looks up the name of each peer, which must not go to a name server.
            Path(f"/etc/netns/{name}").mkdir(parents=True)
            hosts = [f"{ip} node{n}\n::ffff:{ip} node{n}\n" for n, ip in enumerate(ADDRESSES)]
            Path(f"/etc/netns/{name}/hosts").write_text("".join(["127.0.0.1 localhost\n", *hosts]))
        peer = ("peer", "name", "link0", "netns", cluster.names[1])
        cluster.ip(0, "link", "add", "link0", "type", "veth", *peer)
        for node, address in enumerate(ADDRESSES):
            cluster.ip(node, "address", "add", f"{address}/24", "dev", "link0")
            for device in ("lo", "link0"):
                cluster.ip(node, "link", "set", device, "up")
        yield cluster
    finally:
        for name in cluster.names:
            for pid in run("ip", "netns", "pids", name).stdout.split():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
            run("ip", "netns", "delete", name)
            shutil.rmtree(f"/etc/netns/{name}", ignore_errors=True)
        for agent in cluster.agents:
            agent.wait()


def test_killed_rank_is_restarted_from_the_checkpoint(cluster):
    cluster.launch(restarts=2)
    cluster.wait_for_checkpoint()
    os.kill(cluster.workers(1)[0], signal.SIGKILL)
    cluster.assert_finishes()
    assert "lost contact" in cluster.log(0) and "Resuming" in cluster.log(0)


def test_cut_link_stops_both_nodes_and_the_run_resumes(cluster):
    cluster.launch()
    cluster.wait_for_checkpoint()
    cluster.ip(1, "link", "set", "link0", "down")
    wait_for(lambda: all("lost contact" in cluster.log(node) for node in range(2)), 30)
    wait_for(lambda: not cluster.workers(0) and not cluster.workers(1), 30)
    cluster.ip(1, "link", "set", "link0", "up")
    assert all(agent.wait(120) for agent in cluster.agents)
    cluster.launch()
    cluster.assert_finishes()
    assert "Resuming" in cluster.log(0)
