"""Prints the model in splitting.md: one SU(3) solver iteration in single precision."""

from math import log2, prod

import numpy as np

from slhmc_cli.backend.layout.lanes import STEPS, Layout

# Measured: seconds a site for arithmetic, in cache and out of it, and to pack and copy a byte.
IN_CACHE, OUT_OF_CACHE, LARGEST_IN_CACHE, COPYING = 16e-9, 27e-9, 12**4, 0.7e-9
# Assumed: ranks on a node, its bytes a second, and the seconds of a message or a level of a sum.
NODE, BANDWIDTH, LATENCY = 32, 25e9, 2e-6


def faces(size, ranks, rank=0, site_bytes=24):
    """For each face of a rank's block that is cut, who is there and its bytes in an iteration."""
    layout = Layout(size, 4, ranks, rank)
    corner = layout.first_lanes(np.zeros(1, int), rank)[0] // layout.block * layout.block
    peers = layout.locate(corner + np.where(STEPS > 0, layout.block, STEPS))[0]
    # Each of the two hops sends the half of a face that has one parity.
    sent = prod(size) // ranks * site_bytes // np.tile(layout.block, 2)
    return [(peer, count) for peer, count in zip(peers, sent, strict=True) if peer != rank]


def row(size, ranks):
    sites, block = prod(size) // ranks, Layout(size, 4, ranks).block
    sent = sum(count for _, count in faces(size, ranks))
    messages = 2 * len({peer for peer, _ in faces(size, ranks)})
    off_node = sum(
        n for rank in range(NODE) for peer, n in faces(size, ranks, rank) if peer >= NODE
    )
    work = sites * (IN_CACHE if sites <= LARGEST_IN_CACHE else OUT_OF_CACHE)
    hidden = work * prod(np.maximum(0, 1 - 2 / block))
    waiting = max(0, off_node / BANDWIDTH + messages * LATENCY - hidden)
    time = work + sent * COPYING + waiting + 2 * log2(ranks) * LATENCY
    cells = f"{size[0]}³×{size[3]}", f"{ranks:,}", f"{sites:,}", f"{sent / 1e3:,.0f}", messages
    return f"| {' | '.join(map(str, cells))} | {time * 1e3:,.2f} | {work / time:.0%} |"


if __name__ == "__main__":
    for extent, counts in [(48, (64, 256, 1024, 4096)), (96, (256, 1024, 4096))]:
        for count in counts:
            print(row((extent, extent, extent, 2 * extent), count))
