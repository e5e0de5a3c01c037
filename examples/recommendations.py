"""From a log of events to recommendations, on a generated shop."""

import collections
import csv
import random
import tempfile
from pathlib import Path

import hogbatch_torch as hb

USERS, DEPARTMENTS, ITEMS_PER_DEPARTMENT = 3000, 20, 50
COLUMNS = {"column": "item", "group_by": "user", "order_by": "time"}
SETTINGS = {"dim": 32, "negative": 10, "sample": 0, "min_count": 1, "epochs": 20}


def shopping(rng: random.Random) -> list[str]:
    """One user's items, in time order. Most are of one department, where some sell far better."""
    items: dict[str, None] = {}
    usual = rng.randrange(DEPARTMENTS)
    popularity = [1 / rank for rank in range(1, ITEMS_PER_DEPARTMENT + 1)]
    while len(items) < 8:
        department = usual if rng.random() < 0.85 else rng.randrange(DEPARTMENTS)
        (number,) = rng.choices(range(ITEMS_PER_DEPARTMENT), popularity)
        items[f"department {department}, item {number}"] = None
    return list(items)


def write_log(path: Path, histories: list[list[str]], rng: random.Random) -> None:
    """A row for each event, in no order."""
    events = [
        (user, f"2025-03-{day:02} 12:00", item)
        for user, items in enumerate(histories)
        for day, item in enumerate(items, 1)
    ]
    rng.shuffle(events)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("user", "time", "item"), *events])


def main() -> dict[str, float]:
    rng = random.Random(0)
    sessions = [shopping(rng) for _ in range(USERS)]
    # Each user's last item is held out, to see whether it would have been recommended.
    histories, held_out = [s[:-1] for s in sessions], [s[-1] for s in sessions]
    with tempfile.TemporaryDirectory() as folder:
        write_log(log := Path(folder, "events.csv"), histories, rng)
        model = hb.train(log, data=COLUMNS, **SETTINGS)

    contexts = [items[-3:] for items in histories]
    print(f"After {contexts[0]}:")
    for item, probability in model.predict(contexts[0], topn=3, exclude=histories[0]):
        print(f"  {probability:.3f}  {item}")

    popular = collections.Counter(item for items in histories for item in items).most_common(20)
    rankings = {
        "predict": model.predict_batch(contexts, exclude=histories),
        "cosine": model.most_similar_batch(contexts, exclude=histories),
        "popularity": [[p for p in popular if p[0] not in items][:10] for items in histories],
    }
    hits = {}
    for name, found in rankings.items():
        pairs = zip(held_out, found, strict=True)
        hits[name] = sum(wanted in dict(ranking) for wanted, ranking in pairs) / USERS
        print(f"{name:10} has the next item among its ten for {hits[name]:.0%} of users.")
    return hits


if __name__ == "__main__":
    main()
