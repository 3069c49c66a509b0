"""Find out what a user's functional does, by calling it with regressions that are made up.

A linear functional is m(W, μ) = offset + Σ_k coefficient_k·μ(W_k). Answering every call of μ with 0
gives the offset and the points W_k, and answering one with 1 gives its coefficient. Random answers
then show whether it is linear. After that nothing needs the function itself.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_brs._support.process import SHARED_STATE
from torch_brs._support.streams import Stream
from torch_brs.data.limits import MAX_EVALUATIONS
from torch_brs.data.tensor_columns import Columns

#: By name, the columns that differ from the row's own.
Point = dict[str, Tensor]
#: The random answers have these sizes, which finds a function that is linear only near 0.
SIZES = 0.1, 1e3, 1e7


class Traced(NamedTuple):
    """Tensors are by row."""

    points: list[Point]
    coefficients: list[Tensor]  #: one for each point
    offset: Tensor
    among: Tensor  #: the weight of each row in the average


class _Call(NamedTuple):
    points: list[Point]
    values: Tensor
    among: Tensor


def _is_close(first: Tensor, second: Tensor, slack: Any = 0.0) -> bool:
    both_missing = first.isnan() & second.isnan()
    return bool((both_missing | (first == second) | ((first - second).abs() <= slack)).all())


def is_same(first: Point, second: Point) -> bool:
    return first.keys() == second.keys() and all(_is_close(first[k], second[k]) for k in first)


def _by_row(name: str, values: Any, rows: int) -> Tensor:
    with suppress(RuntimeError, TypeError, ValueError):
        if (found := torch.as_tensor(values).detach().cpu().double()).shape == (rows,):
            return found
    raise ValueError(
        f"The functional {name!r} must return a tensor with a value for each row, which is then "
        f"averaged, or a pair of that and the rows to average over; got {values!r:.60}."
    )


def _call(
    name: str, function: Callable[..., Any], W: Columns, answer: Callable[[int], Tensor]
) -> _Call:
    """``answer`` gives μ at its k-th call."""
    points: list[Point] = []

    def mu(changed: Mapping[str, Any]) -> Tensor:
        if not isinstance(changed, Mapping):
            raise ValueError("mu takes a dict of columns, such as mu(W | {'price': 1.0}).")
        if len(points) == MAX_EVALUATIONS:
            raise ValueError(f"A functional may call mu {MAX_EVALUATIONS} times at most.")
        numbers = {key: W.numbers(key, values) for key, values in changed.items()}
        points.append({k: each for k, each in numbers.items() if not _is_close(each, W.numbers(k))})
        return answer(len(points) - 1).clone()

    with SHARED_STATE:
        returned = function(mu, W.at(slice(None)))
    rows = len(answer(0))
    is_a_pair = isinstance(returned, tuple) and len(returned) == 2
    values, among = returned if is_a_pair else (returned, torch.ones(rows))
    return _Call(points, _by_row(name, values, rows), _by_row(name, among, rows))


def _read_off(name: str, function: Callable[..., Any], W: Columns) -> Traced:
    zero = torch.zeros_like(W.numbers(next(iter(W))))
    points, offset, among = _call(name, function, W, lambda _: zero)

    def coefficient(number: int) -> Tensor:
        size = 2.0**20  # which an offset cannot swamp
        return (
            _call(name, function, W, lambda k: zero + size * (k == number)).values - offset
        ) / size

    return Traced(points, list(map(coefficient, range(len(points)))), offset, among)


def _is_linear(name: str, function: Callable[..., Any], W: Columns, traced: Traced) -> bool:
    rng = Stream(0).child("functional").generator()
    for size in SIZES:
        answers = torch.from_numpy(
            size * rng.standard_normal((len(traced.points) + 1, len(traced.offset)))
        )
        found = _call(name, function, W, lambda k: answers[min(k, len(answers) - 1)])  # noqa: B023
        terms = torch.stack([traced.offset, *map(torch.mul, traced.coefficients, answers)])
        is_alike = len(found.points) == len(traced.points) and all(
            map(is_same, found.points, traced.points)
        )
        if not (is_alike and _is_close(found.among, traced.among)):
            return False
        if not _is_close(found.values, terms.sum(0), 1e-5 * terms.abs().sum(0)):
            return False
    return True


def trace(name: str, function: Callable[..., Any], W: Columns) -> Traced:
    traced = _read_off(name, function, W)
    if not _is_linear(name, function, W, traced):
        raise ValueError(
            f"The functional {name!r} is not linear in mu: each row's value must be a sum of that "
            "row's values of mu, each times a number that does not depend on mu. For a ratio or "
            "another function of averages, fit each average as a functional of one dict, and "
            "combine their draws."
        )
    if not any(traced.points):
        raise ValueError(
            f"The functional {name!r} never calls mu with a changed column, so it is a plain "
            "average of the outcome. Change one, as in mu(W | {'price': 1.1 * W['price']})."
        )
    return traced


def uses_other_rows(name: str, function: Callable[..., Any], W: Columns, traced: Traced) -> bool:
    """Whether half of the rows get other terms when they are alone."""
    half = slice(len(traced.offset) // 2)

    def tensors(own: Traced) -> list[Tensor]:
        changed = [each for point in own.points for each in point.values()]
        return [each[half] for each in (own.offset, *own.coefficients, *changed)]

    with suppress(Exception):  # it may hold something of its own for each of the rows
        alone, together = tensors(_read_off(name, function, W.at(half))), tensors(traced)
        is_alike = all(_is_close(k, other, 1e-6 * other.abs()) for k, other in zip(alone, together))
        return len(alone) == len(together) and not is_alike
    return False
