"""For torchrun: prints what it costs to swap messages of a size. network_cost.py BYTES"""

import json
import sys
import time

import torch
from common import loopback_bytes

from hogbatch_torch._ranks.gloo_group import join_group

SWAPS = 1000

torch.set_num_threads(1)
with join_group(timeout=60, distributed=True) as group:
    messages = torch.zeros(group.size, int(sys.argv[1]), dtype=torch.uint8)

    def swap() -> None:
        for _ in range(SWAPS):
            group.all_to_all_in_job(messages)

    group.gather(None)
    counter, clock = loopback_bytes(), time.process_time()
    group.submit(swap).result()
    seconds = sum(group.gather(time.process_time() - clock))
    payload = SWAPS * messages.nbytes * (group.size - 1)
    cost = {
        "cpu_seconds_per_gb": seconds / payload * 1e9,
        "wire_per_payload": (loopback_bytes() - counter) / payload,
    }
    if group.rank == 0:
        print("cost:", json.dumps(cost))
