"""Index tensors that let the torch back end update a colour of all replicates at once.

Sites, units and entries of L are numbered through the flattened batch.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs.nngp.graph import Graph, level_tables
from torch_brs.nngp.schedule import colour, generations


class Colour(NamedTuple):
    site: Tensor
    replicate: Tensor  #: of each site
    entry: Tensor  #: the entries of L in these sites' columns
    entry_site: Tensor  #: each entry's column, counted within ``site``
    row: Tensor  #: each entry's row; no row occurs twice
    unit: Tensor  #: these sites' units, in the order of their sites
    unit_site: Tensor  #: counted within ``site``
    shared: bool  #: whether these sites have several units each, or one each


class Plan(NamedTuple):
    colours: list[Colour]
    generations: list[tuple[Tensor, Tensor]]  #: sites, and their parents
    row_sum: Tensor
    level_precision: Tensor


def _groups(label: Tensor, count: int, within: Tensor | None = None) -> tuple[Tensor, ...]:
    """The positions of each label from 0 to ``count`` − 1, ordered by ``within``."""
    order = torch.arange(len(label), device=label.device) if within is None else within
    order = order[label[order].argsort(stable=True)]
    return order.split(torch.bincount(label + 1, minlength=count + 1).tolist())[1:]


def make_plan(graph: Graph) -> Plan:
    count, sites, width = graph.columns.shape
    offset = torch.arange(count, device=graph.columns.device).unsqueeze(1) * sites
    column = (graph.columns + offset.unsqueeze(-1)).flatten()
    unit_site = (graph.unit_site + offset).flatten()
    unit_real = graph.unit_real.flatten()
    shared = torch.bincount(unit_site[unit_real], minlength=count * sites) > 1
    label = torch.where(graph.site_real.flatten(), 2 * colour(graph).flatten() + shared, -1)
    labels = int(label.max()) + 1
    members = zip(
        _groups(label, labels),
        _groups(torch.where(graph.exists.flatten(), label[column], -1), labels),
        _groups(
            torch.where(unit_real, label[unit_site], -1), labels, unit_site.argsort(stable=True)
        ),
    )
    colours = [
        Colour(
            site=site,
            replicate=site // sites,
            entry=entry,
            entry_site=torch.searchsorted(site, column[entry]),
            row=entry // width,
            unit=unit,
            unit_site=torch.searchsorted(site, unit_site[unit]),
            shared=len(unit) > len(site),
        )
        for site, entry, unit in members
        if len(site)
    ]
    depth = generations(graph).flatten()
    parents = column.view(-1, width)[:, :-1]
    steps = [(site, parents[site]) for site in _groups(depth, int(depth.max()) + 1)]
    return Plan(colours, steps, *level_tables(graph))
