"""Nodes, as network namespaces on one bridge. They share no run folder and no cache."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import run

ADDRESSES = ["10.77.0.1", "10.77.0.2", "10.77.0.3"]


def ip(namespace, *arguments):
    run("ip", "-n", namespace, *arguments, check=True)


class Node:
    def __init__(self, number, folder):
        self.address, self.namespace = ADDRESSES[number], f"hogbatch{os.getpid()}-{number}"
        self.home, self.agent = folder / str(number), None
        self.home.mkdir()

    def torchrun(self, *arguments):
        command = ["ip", "netns", "exec", self.namespace, sys.executable]
        command += ["-m", "torch.distributed.run", *map(str, arguments)]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "link0", "HOGBATCH_CACHE": "cache"}
        with (self.home / "log").open("w") as log:
            self.agent = subprocess.Popen(command, cwd=self.home, env=environment, stderr=log)

    def set_link(self, state):
        ip(self.namespace, "link", "set", "link0", state)

    def processes(self):
        return [int(pid) for pid in run("ip", "netns", "pids", self.namespace).stdout.split()]

    def workers(self):
        return [pid for pid in self.processes() if pid != self.agent.pid]

    def kill(self):
        for pid in self.processes():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        if self.agent:
            self.agent.wait()

    def log(self):
        return (self.home / "log").read_text()


@contextlib.contextmanager
def _namespace(name):
    if run("ip", "netns", "add", name).returncode:
        pytest.skip("cannot make network namespaces")
    try:
        # torch looks up the name of each peer, which must not go to a name server.
        Path(f"/etc/netns/{name}").mkdir(parents=True)
        hosts = [f"{own} node{n}\n::ffff:{own} node{n}\n" for n, own in enumerate(ADDRESSES)]
        Path(f"/etc/netns/{name}/hosts").write_text("".join(["127.0.0.1 localhost\n", *hosts]))
        ip(name, "link", "set", "lo", "up")
        yield name
    finally:
        run("ip", "netns", "delete", name)
        shutil.rmtree(f"/etc/netns/{name}", ignore_errors=True)


@contextlib.contextmanager
def cluster(folder):
    nodes = [Node(number, folder) for number in range(len(ADDRESSES))]
    with contextlib.ExitStack() as stack:
        switch = stack.enter_context(_namespace(f"hogbatch{os.getpid()}-switch"))
        if run("ip", "-n", switch, "link", "add", "switch", "up", "type", "bridge").returncode:
            pytest.skip("cannot make a bridge")
        for number, node in enumerate(nodes):
            stack.enter_context(_namespace(node.namespace))
            stack.callback(node.kill)
            peer = "peer", "name", "link0", "netns", node.namespace
            ip(switch, "link", "add", f"port{number}", "type", "veth", *peer)
            ip(switch, "link", "set", f"port{number}", "master", "switch", "up")
            ip(node.namespace, "address", "add", f"{node.address}/24", "dev", "link0")
            node.set_link("up")
        yield nodes
