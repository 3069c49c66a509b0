"""``BRSDR``: the estimator that joins the stages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from torch_brs._support import memory
from torch_brs._support.checks import resolve_device, warn_of
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs.data.batch import Features, stack
from torch_brs.data.encoder import Encoder
from torch_brs.data.study import encode_new, prepare
from torch_brs.effects.conditional import conditional_effects
from torch_brs.effects.effect import tails
from torch_brs.effects.record import Record
from torch_brs.fitting import pipeline
from torch_brs.fitting.recipe import Recipe, make_recipe
from torch_brs.fitting.recording import make_record
from torch_brs.result import Result
from torch_brs.synthesis.backends.choice import check_backend
from torch_brs.synthesis.driver import snapshot_count
from torch_brs.synthesis.posterior import Fields
from torch_brs.synthesis.priors import Prior

ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class _Models:
    """What prediction needs beyond the record."""

    encoder: Encoder
    given: list[str]
    recipe: Recipe
    learned: pipeline.Learned
    fields: list[Fields]  #: the control arm's, then the treated arm's


class BRSDR(Result, BaseEstimator):
    """The effect of a binary treatment, by doubly robust Bayesian regression synthesis.

    Options left at ``None`` take the preset's value.

    Parameters
    ----------
    preset
        ``"default"``, the recommended recipe, or ``"paper"``.
    outcome_learners, propensity_learners
        Lists, or dicts from names, of ``torch_brs.learners``, scikit-learn estimators or modules.
    neighbors, kernel, prior
        The NNGP's number of neighbours, its correlation function, and a ``Prior``.
    metric
        The NNGP's distance: ``"learned"``, ``"standardized"``, or an embedding, as an array with
        a row for each row of X or as a function of the covariates' frame.
    folds
        For cross-fitting the learners; 1 fits them in sample.
    clip
        The least probability that is ever divided by.
    chains, warmup, draws
        ``draws`` are kept from each chain.
    mixing_moves
        Whether to add over-relaxation and moves on whole fields to the paper's Gibbs steps.
    family
        ``"gaussian"``, ``"bernoulli"``, or ``"auto"``: Bernoulli for a yes/no outcome.
    missing
        ``"impute"`` fills covariates and leaves out rows without an outcome or a treatment, with
        a warning. ``"error"`` refuses either.
    device, backend
        Any torch device; ``"numba"``, ``"triton"`` or ``"torch"``. Both default to the fastest.
    memory_gb
        A fit that would need more is refused. The default is most of the free memory.
    seed
        The same seed gives the same result. With ``None`` the drawn one is kept in ``seed_``.
    """

    def __init__(
        self,
        preset: str = "default",
        *,
        outcome_learners: Any = None,
        propensity_learners: Any = None,
        neighbors: int = 10,
        kernel: Any = "exponential",
        prior: Prior | None = None,
        metric: Any = None,
        folds: int | None = None,
        clip: float | None = None,
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        mixing_moves: bool = True,
        family: str = "auto",
        missing: str = "impute",
        device: Any = "auto",
        backend: str = "auto",
        memory_gb: float | None = None,
        progress: bool = False,
        seed: int | None = None,
    ) -> None:
        self.preset = preset
        self.seed = seed
        self.progress = progress
        self.outcome_learners = outcome_learners
        self.propensity_learners = propensity_learners
        self.neighbors = neighbors
        self.kernel = kernel
        self.prior = prior
        self.metric = metric
        self.folds = folds
        self.clip = clip
        self.family = family
        self.missing = missing
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.mixing_moves = mixing_moves
        self.device = device
        self.backend = backend
        self.memory_gb = memory_gb

    def fit(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        *,
        sample_weight: Any = None,
        clusters: Any = None,
        treated: Any = None,
        event: Any = None,
        frequency_weight: Any = None,
    ) -> BRSDR:
        """Fit to covariates ``X``, outcome ``y`` and ``treatment``: frames, arrays or tensors.

        ``sample_weight`` is a sampling weight, whose scale does not matter. ``frequency_weight``
        counts the people whom a row stands for. Rows in one of the ``clusters`` may depend on each
        other. Any of these five vectors may instead name a column of X, which is then no
        covariate.

        ``treated`` and ``event`` name the labels that count as 1, for a treatment or a binary
        outcome that is not coded 0/1, True/False or yes/no.
        """
        reading = {
            "sample_weight": sample_weight,
            "frequency_weight": frequency_weight,
            "clusters": clusters,
            "treated": treated,
            "event": event,
        }
        return self._fit(X, y, treatment, [], **reading)

    @leaving_no_trace()
    def _fit(self, X: Any, y: Any, treatment: Any, notes: list[str], **reading: Any) -> BRSDR:
        """``notes`` come from reading a file, and belong with the fit's own."""
        device = resolve_device(self.device)
        stream = Stream.root(self.seed)
        check_backend(self.backend, device)
        study = prepare(X, y, treatment, family=self.family, missing=self.missing, **reading)
        study.notes[:0] = notes
        recipe = make_recipe(self.get_params(deep=False), *study.values.shape, worth=study.worth)
        memory.batch_size(
            pipeline.memory_needed(recipe, *study.values.shape), device, self.memory_gb
        )
        batch = stack([study], [stream], device)
        learned = pipeline.learn(batch, recipe, study.notes)
        snapshots = snapshot_count(len(study.y), recipe.settings.chains)
        effects, recorders = pipeline.draw_effects(batch, recipe, learned, snapshots, self.progress)
        self._record = make_record(study, batch, recipe, self.preset, learned, effects, recorders)
        fields = [recorders[arm].fields() for arm in pipeline.ARMS]
        self._models = _Models(study.encoder, study.given, recipe, learned, fields)
        self.seed_ = stream.seed
        self.n_ = int(study.kept.sum())
        warn_of(self._record.notes)
        return self

    @leaving_no_trace()
    def predict(self, X: Any, interval: float | None = None) -> pd.Series | pd.DataFrame:
        """The conditional effect E[y(1) − y(0) | x] at each row of X, on X's index.

        With ``interval``, such as 0.95, a frame of its mean, sd, lower and upper. These come from
        the outcome syntheses alone, and are not doubly robust.
        """
        record = self._fitted
        models = self._models
        level = 0.95 if interval is None else interval
        notes = list[str]()
        tails(level)
        frame, values = encode_new(models.encoder, models.given, X, self.missing == "error", notes)
        warn_of(notes)
        parts = []
        device = models.fields[0].sites.device
        for start in range(0, len(frame), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            x = Features(torch.as_tensor(values[None, rows], device=device), [frame.iloc[rows]])
            inputs = models.learned.outcome.predict(x)
            mean, var = pipeline.synthesis_inputs(*inputs, record.family, models.recipe)
            points = models.learned.metric(x)
            arms = [f.predict(points, mean[:, a], var[:, a]) for a, f in enumerate(models.fields)]
            summary = conditional_effects(
                [(m[0], v[0]) for m, v in arms], record.family == "bernoulli", level
            )
            parts.append(pd.DataFrame(summary) * record.scale)
        table = pd.concat(parts).set_axis(frame.index)
        return table["mean"].rename("effect") if interval is None else table

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_record")

    @property
    def _fitted(self) -> Record:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This BRSDR is not fitted. Call fit(X, y, treatment=z) first.")
        return self._record

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        settings = BaseEstimator.__repr__(self, N_CHAR_MAX)
        return f"{settings}\n{Result.__repr__(self)}" if self.__sklearn_is_fitted__() else settings

    def _repr_html_(self) -> str:
        return super()._repr_html_() if self.__sklearn_is_fitted__() else estimator_html_repr(self)
