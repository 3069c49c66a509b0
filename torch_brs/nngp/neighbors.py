"""Nearest-neighbour search without an n × n matrix.

Every search here is over a prefix: query i may choose among the first ``limit[i]`` points.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from brs_kernels.cpu.columns import aligned
from brs_kernels.cpu.graph import SCAN_STEP, scan
from torch_brs._support.tensors import precise_float, take

#: A k-d tree beats the blocked search up to about this many dimensions.
TREE_DIMENSIONS = 10
#: Among this many points or fewer, a plain scan beats the tree.
SCAN_POINTS = 12_000
#: Beyond this many points a GPU leaves the search to the tree, whose cost is not quadratic.
DEVICE_POINTS = 100_000
BLOCK_ELEMENTS = 2**22


def _untie(points: Tensor) -> Tensor:
    """Nudge each point by a fixed trifle, so that ties break alike in every search and batch."""
    row, axis = (torch.arange(size, device=points.device).double() for size in points.shape[1:])
    return points + 1e-7 * torch.sin((row.unsqueeze(1) + 1) * (axis + 12.9898))


def blocked_search(points: Tensor, queries: Tensor, limit: Tensor, m: int) -> Tensor:
    """Compare a block of queries with all points at a time. Runs on any device.

    The comparison is in float32 if that is precise, and its best few are put in order in float64.
    """
    found = limit.new_zeros(*limit.shape, m)
    centre = points[:, :1]
    dtype = precise_float()
    rough = (points - centre).to(dtype)
    norms = rough.square().sum(-1).unsqueeze(1)
    reaches = limit.amax(0).clamp_min(m).cpu().numpy()
    budget = BLOCK_ELEMENTS * (1 if points.device.type == "cpu" else 16)
    rows = max(1, budget // (len(points) * max(points.shape[1], 4 * m * points.shape[2])))
    for start in range(0, queries.shape[1], rows):
        block = slice(start, start + rows)
        reach = int(reaches[block].max())
        asking = (queries[:, block] - centre).to(dtype)
        score = torch.baddbmm(norms[..., :reach], asking, rough[:, :reach].mT, alpha=-2)
        barred = torch.arange(reach, device=points.device) >= limit[:, block, None]
        score.masked_fill_(barred, torch.inf)
        near = score.topk(min(2 * m, reach), largest=False, sorted=False).indices
        squares = (take(points, near) - queries[:, block, None]).square_().sum(-1)
        squares.masked_fill_(near >= limit[:, block, None], torch.inf)
        found[:, block] = near.gather(-1, squares.topk(m, largest=False).indices)
    return found


def _scan(points: np.ndarray, queries: np.ndarray, limit: np.ndarray, m: int) -> np.ndarray:
    """Measure every allowed point, which on a CPU is quick for few."""
    found = np.zeros((len(queries), m), np.int64)
    points, queries = (np.ascontiguousarray(each - points[0]) for each in (points, queries))
    width = -(-len(points) // SCAN_STEP) * SCAN_STEP
    coordinates = aligned(points.shape[1] * width).reshape(-1, width)
    coordinates[:, : len(points)] = points.T
    farthest = max(np.abs(each).max(initial=1e-9) for each in (points, queries))
    slack = 4 * np.finfo(np.float32).eps * farthest * (points.shape[1] + 4) ** 1.5
    scratch = aligned(width + SCAN_STEP), np.empty(m)
    scan(points, coordinates, queries, limit, slack, *scratch, found)
    return found


def _tree_search(points: np.ndarray, queries: np.ndarray, limit: np.ndarray, m: int) -> np.ndarray:
    """Serve the queries in bands of similar limit, each from a tree over just enough points."""
    found = _scan(points[:SCAN_POINTS], queries, np.where(limit <= SCAN_POINTS, limit, 0), m)
    size = int(limit.max(initial=0))
    while size > SCAN_POINTS:
        floor = max(size * 2 // 3, SCAN_POINTS)
        pending = np.flatnonzero((limit > floor) & (limit <= size))
        tree = KDTree(points[:size])
        k = m if np.all(limit[pending] == size) else 2 * m
        pending = pending[KDTree(queries[pending]).indices]  # near queries share cached branches
        while len(pending):
            k = min(k, size)
            unserved = []
            for part in np.array_split(pending, 1 + len(pending) * k // BLOCK_ELEMENTS):
                near = tree.query(queries[part], k, workers=torch.get_num_threads())[1]
                near = near.reshape(len(part), k)
                allowed = near < limit[part, None]
                best = np.argsort(~allowed, axis=1, kind="stable")[:, :m]
                found[part, : best.shape[1]] = np.take_along_axis(near, best, 1)
                unserved.append(part[allowed.sum(1) < np.minimum(m, limit[part])])
            pending = np.concatenate(unserved)
            k = 2 * k
        size = int(limit[limit <= floor].max(initial=0))
    return found


def tree_search(points: Tensor, queries: Tensor, limit: Tensor, m: int) -> Tensor:
    """O(n log n) in few dimensions. Runs on the host, wherever the points are."""
    each = zip(*(part.cpu().numpy() for part in (points, queries, limit)))
    found = np.stack([_tree_search(own, asking, allowed, m) for own, asking, allowed in each])
    return torch.as_tensor(found, device=points.device)


def nearest(points: Tensor, queries: Tensor, limit: Tensor, m: int) -> tuple[Tensor, Tensor]:
    """Each query's m nearest allowed points, nearest first, and which of those m exist.

    ``points`` is (replicate, point, q), ``queries`` (replicate, query, q) and ``limit``
    (replicate, query). Both results are (replicate, query, m); an absent neighbour has index 0.
    """
    on_host = points.device.type == "cpu" or points.shape[1] > DEVICE_POINTS
    search = tree_search if on_host and points.shape[-1] <= TREE_DIMENSIONS else blocked_search
    found = search(_untie(points), queries, limit, min(m, points.shape[1]))
    found = torch.nn.functional.pad(found, (0, m - found.shape[-1]))
    exists = torch.arange(m, device=points.device) < limit.unsqueeze(-1)
    return found * exists, exists
