import sys

import pytest
from helpers import run

SCRIPT = """
import multiprocessing, sys, torch, hogbatch_torch as hb
torch.set_num_threads(2)
text = [f"w{n} w{n * 7 % 5000}" for n in range(5000)]
hb.train(text, min_count=1, threads=2, epochs=1, output=sys.argv[1])
model = hb.load(sys.argv[1])

def work(word):
    again = hb.train(text, min_count=1, threads=2, epochs=1, init_from=model)
    batch = model.most_similar_batch([word] * 50)[0][0][0]
    return model.most_similar(word)[0][0], batch, float(model.encode(text)[-1, 0]), len(again)

for _ in range(2):
    expected = work("w1")
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(work, ["w1", "w1"]).get(60) == [expected] * 2
        try:
            pool.map_async(work, ["W1"]).get(60)
        except KeyError as error:
            print(error)
"""


@pytest.mark.slow
def test_forked_workers_answer_and_train(tmp_path):
    result = run(sys.executable, "-c", SCRIPT, tmp_path / "run")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("'W1' is not in the vocabulary. Did you mean 'w1'") == 2
