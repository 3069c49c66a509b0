"""Fit learners out of fold, and collect a mean and a variance per unit, synthesis and learner."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import faults, progress
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs._support.philox import permutations
from torch_brs._support.tensors import take
from torch_brs.data.batch import Batch, Features
from torch_brs.data.inputs import UnreadableInputs
from torch_brs.learners import jumps, roles
from torch_brs.learners.boosting.learner import Boosting
from torch_brs.learners.embeddings.learner import EmbeddingsFit
from torch_brs.learners.fast_mlp.learner import FastMLP
from torch_brs.learners.gp.learner import GaussianProcess, GaussianProcessFit
from torch_brs.learners.neural.curves import Curves
from torch_brs.learners.protocol import Learner, NothingToRead, Predictor
from torch_brs.learners.regression import loss
from torch_brs.learners.restraint import Restraint, span
from torch_brs.learners.sticks import break_logits
from torch_brs.learners.supplied import Predictions

#: At so many random rows, the folds' predictions are compared.
PROBES = 512


class NoLearner(ValueError):
    """All of a role's learners failed."""


def _mix_folds(values: Tensor, share: Tensor) -> Tensor:
    """From (replicate, set × fold, row) to (replicate, set, row). Unused entries are not read."""
    by_fold = values.to(share).unflatten(1, (-1, share.shape[1]))
    share = share.unsqueeze(1)
    return (torch.where(share > 0, by_fold, 0.0) * share).sum(2)


@dataclass(frozen=True)
class _WithoutVariance:
    process: GaussianProcessFit

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.process.means(x)
        return mean, torch.zeros_like(mean)


@dataclass(frozen=True)
class Fitted:
    """One learner, fitted on every fold."""

    role: str
    predictors: list[Predictor]  #: one, or for a propensity one for each arm but arm 0
    pooled: bool
    span: tuple[Tensor, Tensor] | None  #: within which its predictions are held
    reads_inputs: bool
    jumps: jumps.Jumps | None = None  #: at which its predictions are sharpened
    is_a_presets: bool = False
    is_reader: bool = False  #: whether its predictions become part of a representation
    second_stage: bool = False  #: whether it works on that representation

    def view(self, x: Features) -> Features:
        """The covariates as it was fitted to them."""
        return x if self.second_stage else x.source or x

    def notes(self, replicate: int) -> list[Note]:
        own = [each.notes for each in self.predictors if isinstance(each, EmbeddingsFit)]
        return [note for each in own if each for note in each[replicate]]

    @property
    def curves(self) -> list[Curves]:
        """Of its training, if it is a network."""
        found = (getattr(predictor, "curves", None) for predictor in self.predictors)
        return [each for each in found if isinstance(each, Curves)]

    def for_means(self) -> Fitted:
        """The same fit, but free to skip a variance that takes long."""
        quick = [
            _WithoutVariance(p) if isinstance(p, GaussianProcessFit) else p for p in self.predictors
        ]
        return replace(self, predictors=quick)

    def _by_fold(self, x: Features, wanted: Tensor) -> list[tuple[Tensor, Tensor]]:
        x = self.view(x)
        if self.jumps is not None:
            x = replace(x, values=self.jumps(x.values))
        if self.role in ("propensity", "response"):
            return [predictor.predict(x, wanted) for predictor in self.predictors]
        (predictor,) = self.predictors
        if not self.pooled:
            return [predictor.predict(x, wanted.repeat(1, x.arm_count, 1))]
        zero = x.values.new_zeros(x.values.shape[:2])
        by_arm = []
        for arm in range(x.arm_count):
            with progress.stage(1 / x.arm_count):
                by_arm.append(predictor.predict(x.with_treatment(zero + arm), wanted))
        return by_arm

    def in_each_fold(self, x: Features, wanted: Tensor) -> Tensor:
        """An outcome's means, (replicate, arm, fold, row)."""
        means = torch.cat([mean for mean, _ in self.for_means()._by_fold(x, wanted)], 1)
        means = means.double().unflatten(1, (-1, wanted.shape[1]))
        return means if self.span is None else means.clamp(*(end.unsqueeze(1) for end in self.span))

    def predict(self, x: Features, share: Tensor) -> tuple[Tensor, Tensor]:
        """Mix the folds by ``share`` (replicate, fold, row).

        Returns a mean and a variance, (replicate, arm, row), or for a propensity (…, break, …).
        """
        means, variances = zip(*self._by_fold(x, share > 0))
        mean = _mix_folds(torch.cat(means, 1), share)
        var = _mix_folds(torch.cat(variances, 1), share)
        mean = mean.masked_fill(mean.isinf(), torch.nan)  # a failure must not pass for a bound
        if self.role == "propensity":
            return break_logits(mean, var)
        return mean if self.span is None else mean.clamp(*self.span), var


class Probes(NamedTuple):
    """Every fold's prediction at the same random rows."""

    rows: Tensor  #: (replicate, probe)
    mean: Tensor  #: (replicate, arm, fold, probe, learner)


@dataclass(frozen=True)
class CrossFit:
    """The learners that could be fitted for one role, and their predictions."""

    fitted: dict[str, Fitted]
    mean: Tensor  #: (replicate, synthesis, row, learner)
    var: Tensor
    responses: roles.Responses
    folds: int
    restraint: Restraint | None = None
    failures: tuple[str, ...] = ()  #: why each of the other learners was dropped
    probes: Probes | None = None
    offset: Tensor | None = None  #: (replicate, synthesis, row): the sum of any fine fields
    tried: tuple[str, ...] = ()  #: the names of the fitted learners and of the others
    #: (replicate, 1): the highest z-score of a search of its residuals, if there has been one.
    clearest_z: Tensor | None = None
    #: (replicate, 1, feature): the best direction of that, or of one with fewer learners.
    direction: Tensor | None = None

    @property
    def family(self) -> str:
        return self.responses.family

    @property
    def role(self) -> str:
        return next(iter(self.fitted.values())).role

    @property
    def readers(self) -> list[int]:
        """The numbers of the learners that read inputs."""
        return [number for number, fit in enumerate(self.fitted.values()) if fit.reads_inputs]

    @property
    def on_the_features(self) -> list[Fitted]:
        """Those that see the representation, if there is one, and otherwise all."""
        fits = list(self.fitted.values())
        return [fit for fit in fits if fit.second_stage] or fits

    def restrained(self, mean: Tensor) -> Tensor:
        """Predictions as a synthesis gets them."""
        return mean if self.restraint is None else self.restraint(mean)

    def for_the_synthesis(self) -> Tensor:
        """The predictions at the fitted rows, restrained, and with any fine fields."""
        mean = self.restrained(self.mean)
        return mean if self.offset is None else mean + self.offset.unsqueeze(-1)

    def predict(self, x: Features, means_only: bool = False) -> tuple[Tensor, Tensor]:
        """At new rows, averaged over the folds and restrained.

        With ``means_only`` the variances mean nothing.
        """
        fits = [fit.for_means() if means_only else fit for fit in self.fitted.values()]
        share = x.values.new_full((len(x.values), self.folds, x.values.shape[1]), 1 / self.folds)
        means, variances = zip(*(fit.predict(x, share) for fit in fits))
        return self.restrained(torch.stack(means, -1)), torch.stack(variances, -1)

    def out_of_fold(self, x: Features, held: Tensor) -> Tensor:
        """The restrained means at other features, each from the fit of its row's fold."""
        means = [fit.for_means().predict(x, held.double())[0] for fit in self.fitted.values()]
        return self.restrained(torch.stack(means, -1))

    def training_notes(self, replicate: int) -> list[Note]:
        """Warnings of the networks that diverged, or were still improving."""
        notes = [
            trouble.reworded(f"The {fit.role} learner {name} {trouble}")
            for name, fit in self.fitted.items()
            for trouble in (curves.trouble(replicate) for curves in fit.curves)
            if trouble
        ]
        notes += [note for fit in self.fitted.values() for note in fit.notes(replicate)]
        return list(dict.fromkeys(notes))

    def expected(self) -> Tensor:
        """``mean`` on the response's own scale: probabilities in place of logits."""
        return self.mean if self.family == "gaussian" else self.mean.sigmoid()

    def losses(self) -> Tensor:
        """Mean squared error or log loss, (replicate, synthesis, learner)."""
        weight = self.responses.weight.unsqueeze(-1)
        each = loss(self.mean, self.responses.y.unsqueeze(-1), self.family)
        average = (weight * each).sum(2) / weight.sum(2)
        return 2 * average if self.family == "gaussian" else average


def _fit(
    learner: Learner, name: str, batch: Batch, role: str, train: Tensor, restrain: bool
) -> Fitted:
    if not (batch.x.values.shape[-1] or learner.reads_inputs or isinstance(learner, Predictions)):
        raise ValueError("it reads only the covariates, and X has none")
    stage = {
        "is_a_presets": learner._need is not None,
        "is_reader": learner._is_reader,
        "second_stage": learner._second_stage,
    }
    if role == "propensity":
        arms = range(1, batch.x.arm_count)
        tasks = (roles.propensity_task(batch, train, name, arm) for arm in arms)
        predictors = [learner.fit(task) for task in tasks]
        return Fitted(role, predictors, False, None, learner.reads_inputs, None, **stage)
    pooled = learner.pooled or (role == "observation" and batch.few_missing_outcomes)
    task = roles.make_task(batch, role, train, pooled, name)
    bounded = restrain and not isinstance(learner, Predictions)
    limits = span(task.y, task.family) if bounded else None
    return Fitted(role, [learner.fit(task)], pooled, limits, learner.reads_inputs, None, **stage)


def _out_of_fold(fit: Fitted, batch: Batch, held: Tensor) -> tuple[Tensor, Tensor]:
    mean, var = fit.predict(batch.x, held.double())
    if fit.role == "observation":  # only the arm that a row is in matters
        own_arm = batch.z.unsqueeze(1)
        mean = mean.gather(1, own_arm)
        var = var.gather(1, own_arm)
    if not (mean.isfinite().all() and var.isfinite().all() and (var >= 0).all()):
        raise ArithmeticError("its means or variances are missing, infinite or negative")
    return mean, var


def _may_blur_jumps(learner: Learner, batch: Batch, role: str, folds: int) -> bool:
    """It is enough to sharpen one of the two nuisances, and a number shows a jump best."""
    is_ours = learner._batched and isinstance(learner, Boosting | FastMLP) and learner.pooled
    is_number = role == "outcome" and batch.family == "gaussian"
    return is_ours and is_number and folds > 1 and batch.y.shape[1] >= jumps.LEAST_ROWS


def _find_jumps(fit: Fitted, batch: Batch, held: Tensor, mean: Tensor) -> jumps.Jumps | None:
    """``mean`` (replicate, arm, row) is the ``fit`` out of fold."""
    x = batch.x
    numeric = sorted(set(range(x.values.shape[-1])).difference(*x.categories))
    if not numeric:
        return None

    def regression(values: Tensor, rows: Tensor) -> Tensor:
        """In each row's own arm, by the fit that has not seen it."""
        own_fold = take(held.mT, rows).mT
        moved = replace(x, values=values).with_treatment(take(batch.z, rows))
        by_fold, _ = fit.predictors[0].predict(moved, own_fold)
        return _mix_folds(by_fold, own_fold.double()).squeeze(1)

    weight = roles.responses(batch, fit.role).weight.sum(1)
    own_arm = mean.gather(1, batch.z.unsqueeze(1)).squeeze(1)
    columns = batch.z.new_tensor(numeric)
    return jumps.find_jumps(regression, x.values, columns, batch.target, weight, own_arm)


def _at_probes(fit: Fitted, learner: Learner, batch: Batch, rows: Tensor, folds: int) -> Tensor:
    x = fit.view(batch.x)
    wanted = torch.zeros_like(batch.everyone).scatter_(1, rows, True)
    if learner._need or (
        learner._batched and isinstance(learner, Boosting | FastMLP | GaussianProcess)
    ):
        # These would pass over all the rows, and read nothing but their values.
        x = replace(x, values=take(x.values, rows))
        return fit.in_each_fold(x, take(wanted, rows).unsqueeze(1).expand(-1, folds, -1))
    means = fit.in_each_fold(x, wanted.unsqueeze(1).expand(-1, folds, -1))
    return means.take_along_dim(rows[:, None, None], -1)


def with_probes(crossfit: CrossFit, learners: Mapping[str, Learner], batch: Batch) -> CrossFit:
    """Its first learners may have them already."""
    known = [] if crossfit.probes is None else list(crossfit.probes.mean.unbind(-1))
    if len(known) == len(crossfit.fitted):
        return crossfit
    rows = permutations(batch.streams, "probes", batch.y.shape[1], batch.y.device)[:, :PROBES]
    means = known + [
        _at_probes(fit, learners[name], batch, rows, crossfit.folds)
        for name, fit in list(crossfit.fitted.items())[len(known) :]
    ]
    # A learner is checked only out of fold. Elsewhere, what it cannot predict adds no variance.
    return replace(crossfit, probes=Probes(rows, torch.stack(means, -1).nan_to_num(0, 0, 0)))


def _shares_of_time(learners: Mapping[str, Learner]) -> list[float]:
    """A rough guess, for the progress bar."""
    costs = [
        1 if each._batched and not isinstance(each, GaussianProcess) else 8
        for each in learners.values()
    ]
    return [cost / sum(costs) for cost in costs]


def _what_it_reads(learner: Learner) -> tuple[bool, str | None]:
    return learner.reads_inputs, learner._text_column


def _check_inputs_were_read(
    role: str,
    learners: Mapping[str, Learner],
    fitted: Mapping[str, Fitted],
    failures: list[str],
    has_inputs: bool,
    notes: list[Note],
) -> None:
    asked = {
        name: each for name, each in learners.items() if each._is_reader and not each._is_companion
    }
    unread = set(map(_what_it_reads, asked.values()))
    unread -= {_what_it_reads(each) for name, each in asked.items() if name in fitted}
    if unread:
        raise ValueError(
            f"No {role} learner that reads the inputs could be fitted, so they would not be "
            f"adjusted for. {' '.join(failures)}"
        )
    if has_inputs and not any(
        each.reads_inputs or isinstance(each, Predictions) for each in learners.values()
    ):
        text = (
            f"No {role} learner reads the inputs, so the estimate is not doubly robust to a "
            f"confounder in them. Add a network that does to {role}_learners."
        )
        notes.append(Note("not_doubly_robust", GRAVE, text))


def cross_fit(
    learners: Mapping[str, Learner],
    batch: Batch,
    role: str,
    held: Tensor,
    notes: list[Note],
    restrain: bool = False,
    earlier: CrossFit | None = None,
) -> CrossFit:
    """Fit each learner, beside any ``earlier`` ones. With one fold, predictions are in sample.

    A learner that fails is dropped with a note. In a batch of several data sets its error is
    raised instead, so that the caller can find out alone which data set it belongs to. A fault
    of the machine is always raised: dropping a learner for it would change the estimator.
    """
    folds = held.shape[1]
    train = held if folds == 1 else ~held
    fitted = {} if earlier is None else dict(earlier.fitted)
    predictions = (
        [] if earlier is None else list(zip(earlier.mean.unbind(-1), earlier.var.unbind(-1)))
    )
    failures = []
    for (name, learner), share in zip(learners.items(), _shares_of_time(learners)):
        try:
            with progress.stage(share, f"Fitting the {role} learner {name}"):
                with progress.stage(0.6):
                    fit = _fit(learner, name, batch, role, train, restrain)
                with progress.stage(0.4):
                    prediction = _out_of_fold(fit, batch, held)
                if _may_blur_jumps(learner, batch, role, folds) and (
                    found := _find_jumps(fit, batch, held, prediction[0])
                ):
                    fit = replace(fit, jumps=found)
                    with progress.stage(0):
                        prediction = _out_of_fold(fit, batch, held)
        except NothingToRead:
            continue
        except Exception as error:
            faults.raise_if_of_the_machine(error)
            of_the_data = isinstance(error, UnreadableInputs) or isinstance(learner, Predictions)
            if batch.data_sets > 1 or of_the_data:
                raise
            failures.append(
                f"The {role} learner {name} was dropped ({type(error).__name__}: {error})."
            )
            continue
        fitted[name] = fit
        predictions.append(prediction)
        if batch.weighted and not learner.takes_weights:
            text = (
                f"The {role} learner {name} does not take weights and was fitted without them, "
                "which biases it if sampling depended on what it predicts. Have it use "
                "task.weight, and set its takes_weights to True."
            )
            notes.append(Note("weights_ignored", CAUTION, text))
    if not fitted:
        raise NoLearner(f"No {role} learner could be fitted. " + " ".join(failures))
    if earlier is None:
        _check_inputs_were_read(role, learners, fitted, failures, bool(batch.x.inputs), notes)
    notes += [
        Note("learner_dropped", CAUTION, f"{failure} Change its settings or remove it.")
        for failure in failures
    ]
    mean, var = (torch.stack(parts, -1) for parts in zip(*predictions))
    responses = roles.responses(batch, role)
    restraint = None
    if restrain:
        restraint = Restraint.fit(mean, responses.y, responses.weight, responses.family)
    crossfit = CrossFit(
        fitted, mean, var, responses, folds, restraint, tuple(failures), tried=(*learners,)
    )
    if earlier is None:
        return crossfit
    return replace(
        crossfit,
        failures=earlier.failures + crossfit.failures,
        probes=earlier.probes,
        direction=earlier.direction,
        tried=earlier.tried + crossfit.tried,
    )
