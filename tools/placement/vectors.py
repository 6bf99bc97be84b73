#!/usr/bin/env python3
"""Prints the reference model's answers, which the Rust tests compare with.

tools/placement/vectors.py > common/placement/src/tests/vectors.json
"""

import json
import random

import model

WIDTHS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 16, 33, 64)
SHAPES = [(n, r) for n in WIDTHS for r in range(1, min(n, 5) + 1)]


def forward(rng: random.Random) -> list[object]:
    rows: list[object] = []
    for n, r in SHAPES:
        ordinary = rng.randrange(1, 64) << model.SEQ_BITS | rng.randrange(1 << 20)
        # The spare phase defers to the next digit, so seek out a key that has it.
        base = n * (n - 1) + 1
        spare = next(b for b in range(1 << 20) if model.key(b) % base == base - 1)
        for b in (ordinary, spare, rng.getrandbits(64)):
            x, k = 1 << rng.randrange(19), model.key(b)
            rows.append([b, x, n, r, k, model.group(k, x), model.slots(k, n, r)])
    return rows


def inverse(rng: random.Random) -> list[object]:
    rows: list[object] = []
    for n, r in SHAPES:
        x = 1 << rng.randrange(3, 7)
        g, slot = rng.randrange(x), rng.randrange(n)
        lo = (rng.randrange(1, 256) << model.SEQ_BITS) - rng.randrange(300)
        hi = lo + min(600, 12 * x * n // r)
        ids = sorted(model.slot_ids(g, slot, x, n, r, lo, hi))
        rows.append([x, n, r, g, slot, lo, hi - 1, [b - lo for b in ids]])
    return rows


def section(name: str, rows: list[object]) -> str:
    lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
    return f'"{name}": [\n{lines}\n]'


def main() -> None:
    rng = random.Random(1)
    sections = section("forward", forward(rng)), section("inverse", inverse(rng))
    print("{" + ",\n".join(sections) + "}")


if __name__ == "__main__":
    main()
