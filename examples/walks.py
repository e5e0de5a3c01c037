"""Node vectors from random walks, on a generated graph with planted communities."""

from pathlib import Path

import torch

import hogbatch_torch as hb

NODES, COMMUNITIES = 600, 10
CONFIG = Path(__file__).parent.parent / "configs/walks.yaml"


def random_walks(count: int = 6000, length: int = 40) -> torch.Tensor:
    """One walk per row. Node n belongs to community n % COMMUNITIES."""
    community = torch.arange(NODES) % COMMUNITIES
    chance = torch.where(community[:, None] == community, 0.14, 0.011)
    edges = torch.bernoulli(chance).triu(1)
    edges = edges + edges.T
    steps = [torch.arange(count) % NODES]
    while len(steps) < length:
        steps.append(torch.multinomial(edges[steps[-1]], 1).flatten())
    return torch.stack(steps, dim=1)


def recovered(model: hb.Model) -> float:
    """The share of each node's five nearest that are of its own community."""
    pairs = [(node, near) for node in model for near, _ in model.most_similar(node, topn=5)]
    return sum((node - near) % COMMUNITIES == 0 for node, near in pairs) / len(pairs)


if __name__ == "__main__":
    config = hb.Config.from_yaml(CONFIG, data={"source": random_walks()}, output=None)
    model = hb.Trainer(config).fit()
    print(f"Nearest to node 7: {[node for node, _ in model.most_similar(7, topn=5)]}")
    print(f"{recovered(model):.0%} of neighbours share their node's community.")
