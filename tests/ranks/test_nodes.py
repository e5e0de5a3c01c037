"""Losing and gaining nodes, with the default checkpoint settings."""

import os
import shutil
import signal
from typing import NamedTuple

import pytest
from cluster import cluster
from helpers import ROOT, purity, settings, wait_for

import hogbatch_torch as hb

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        os.geteuid() != 0 or not shutil.which("ip"), reason="needs root and iproute2"
    ),
]
EPOCHS = 30
WORDS = EPOCHS * 60_000


class Trained(NamedTuple):
    rank: int
    ranks: int
    words: int


@pytest.fixture
def nodes(tmp_path):
    with cluster(tmp_path) as nodes:
        yield nodes


@pytest.fixture
def program(small_corpus):
    options = settings(output="run", dim=32, sample=0, epochs=EPOCHS, threads=1)
    options += [f"data.source={small_corpus}", "sync.timeout=8"]
    return [ROOT / "tests/node_script.py", "train", *options]


def launch_fixed(nodes, program, restarts=0):
    for number, node in enumerate(nodes):
        place = [f"--node-rank={number}", f"--master-addr={nodes[0].address}"]
        node.torchrun(f"--nnodes={len(nodes)}", *place, f"--max-restarts={restarts}", *program)


def launch_elastic(node, host, program):
    """Ranks go by address, so a `host` with the highest is not rank 0."""
    patience = "last_call_timeout=8,keep_alive_interval=2"
    node.torchrun(
        *("--nnodes=2:3", "--max-restarts=3", "--rdzv-backend=c10d", "--rdzv-id=job"),
        *(f"--rdzv-endpoint={host.address}", f"--local-addr={node.address}"),
        f"--rdzv-conf=is_host={node is host},{patience}",
        *program,
    )


def chunks_of(*nodes):
    paths = (path for node in nodes if (path := node.home / "trained").exists())
    lines = (line for path in paths for line in path.read_text().split("\n")[:-1])
    return [Trained(*map(int, line.split())) for line in lines]


def work_of(*nodes):
    return sum(chunk.words for chunk in chunks_of(*nodes)) / WORDS


def assert_finishes(nodes, survivors):
    (nodes[0].home.parent / "hurry").touch()
    codes = [node.agent.wait(150) for node in survivors]
    assert not any(codes), "\n".join(node.log() for node in survivors)
    model = hb.load(survivors[0].home / "run")
    assert (model.summary["words"], model.summary["ranks"]) == (WORDS, len(survivors))
    assert 1 <= work_of(*nodes) < 1.05 and purity(model) > 0.99
    assert not any(list(node.home.glob("run/*.safetensors")) for node in survivors[1:])


def test_killed_rank_is_restarted_where_the_other_stood(nodes, program):
    launch_fixed(nodes[:2], program, restarts=2)
    wait_for(lambda: work_of(*nodes) > 0.3)
    os.kill(nodes[1].workers()[0], signal.SIGKILL)
    assert_finishes(nodes, nodes[:2])
    assert "lost contact" in nodes[0].log() and "Resuming" in nodes[0].log()


def test_cut_link_stops_both_nodes_and_the_run_resumes(nodes, program):
    launch_fixed(pair := nodes[:2], program)
    wait_for(lambda: work_of(*pair) > 0.3)
    pair[1].set_link("down")
    wait_for(lambda: all("lost contact" in node.log() and not node.workers() for node in pair))
    pair[1].set_link("up")
    assert all(node.agent.wait(120) for node in pair)
    launch_fixed(pair, program)
    assert_finishes(nodes, pair)


@pytest.mark.parametrize("lost", [0, 1])
def test_survivors_go_on_without_a_lost_node(nodes, program, lost):
    for node in nodes:
        launch_elastic(node, nodes[2], program)
    wait_for(lambda: work_of(*nodes) > 0.5 and chunks_of(nodes[lost]))
    nodes[lost].kill()
    assert chunks_of(nodes[lost])[-1][:2] == (lost, 3)
    assert_finishes(nodes, [node for node in nodes if node is not nodes[lost]])


def test_a_late_node_takes_a_share_and_finds_the_checkpoint(nodes, program, monkeypatch):
    monkeypatch.setenv("DAWDLE", "0.5")
    for node in nodes[1:]:
        launch_elastic(node, nodes[2], program)
    wait_for(lambda: work_of(*nodes) > 0.06)
    launch_elastic(nodes[0], nodes[2], program)
    wait_for(lambda: chunks_of(nodes[0]))
    assert_finishes(nodes, nodes)
    assert work_of(nodes[0]) > 0.1 and "in run on rank 1" in nodes[0].log()
