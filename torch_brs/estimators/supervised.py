"""The synthesis alone, as a scikit-learn regressor and classifier."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from brs_kernels import layout
from torch_brs._support import faults, memory, on_gpu, progress
from torch_brs._support.checks import warn_of
from torch_brs._support.devices import Movable
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import moments, to_numpy
from torch_brs.data.batch import Batch, Features
from torch_brs.data.encoder import Encoder, report_missing, typed
from torch_brs.data.frames import align, as_frame
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.data.new_rows import encode_new, new_columns
from torch_brs.data.screening import covariate_bounds
from torch_brs.fitting.drawing import run_samplers
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.pipeline import build_models, compile_ahead, learn
from torch_brs.fitting.recipe import make_recipe
from torch_brs.fitting.recording import learner_rows
from torch_brs.learners.readers import check_readers
from torch_brs.questions.prediction import Prediction
from torch_brs.synthesis.backends.choice import check_backend, choose_device
from torch_brs.synthesis.driver import snapshot_count
from torch_brs.synthesis.posterior import Recorder
from torch_brs.synthesis.priors import Prior


class _Synthesis(Movable, BaseEstimator):
    _family: str

    def __init__(
        self,
        learners: Any = None,
        *,
        neighbors: int = 10,
        kernel: Any = "exponential",
        prior: Prior | None = None,
        metric: Any = "learned",
        folds: int = 5,
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        device: Any = "auto",
        backend: str = "auto",
        progress: bool = False,
        seed: int | None = 0,
        strict: bool = False,
    ) -> None:
        self.learners = learners
        self.neighbors = neighbors
        self.kernel = kernel
        self.prior = prior
        self.metric = metric
        self.folds = folds
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.device = device
        self.backend = backend
        self.progress = progress
        self.seed = seed
        self.strict = strict

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _table(self, X: Any, reset: bool) -> Any:
        """A frame keeps its columns' types; anything else must be numbers."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return as_frame(X)
        X = to_numpy(X) if isinstance(X, Tensor) else X
        options = {"ensure_all_finite": "allow-nan", "ensure_min_samples": 5 if reset else 1}
        return validate_data(self, X, reset=reset, dtype=np.float64, **options)

    def _target(self, y: np.ndarray) -> np.ndarray:
        return y.astype(float)

    @leaving_no_trace()
    def fit(self, X: Any, y: Any) -> Self:
        """Cross-fit the learners to the covariates ``X`` and the response ``y``, and blend them."""
        with (
            progress.showing(self.progress),
            faults.explained("Nothing was fitted."),
            on_gpu.using(self.backend, self.strict) as fallbacks,
        ):
            self._fit(X, y)
        warn_of(fallbacks)
        return self

    def _fit(self, X: Any, y: Any) -> None:
        device = choose_device(self.device, self.backend)
        streams = [Stream.root(self.seed)]
        check_backend(self.backend, device)
        values = validate_data(self, y=to_numpy(y) if isinstance(y, Tensor) else y)
        given = {"y": y if isinstance(y, pd.Series) else values}
        notes: list[Note] = []
        frame = align(self._table(X, True), given, notes)[0]
        target = torch.tensor(self._target(values)[None], device=device)
        columns, dates = typed(frame, notes)
        report_missing_codes(columns, notes)
        report_missing(columns, False, notes)
        self._encoder = Encoder.fit(columns, covariate_bounds(columns, to_numpy(target[0])), dates)
        self._encoder.refuse_codes()
        filled, matrix = self._encoder.transform(columns, frame.index, notes)
        options = self.get_params(deep=False) | {"outcome_learners": self.learners}
        options |= {"representation": False, "fields": False}
        recipe = replace(make_recipe(options, *matrix.shape, question=Prediction()), subset=None)
        check_readers(recipe.learners, None)
        memory.batch_size(memory_needed(recipe, matrix.shape, device) / 2, device, None)
        compile_ahead(recipe, device)

        kept = pd.Series(True, frame.index)
        features = target.new_tensor(matrix[None])
        x = Features(
            features,
            [filled],
            kept,
            categories=self._encoder.categories,
            own_columns=[frame],
            names=self._encoder.features,
        )
        binary = self._family == "bernoulli"
        ones = torch.ones_like(target)
        centre, scale = (0 * ones[:, :1], ones[:, :1]) if binary else moments(target)
        unscaled = target
        target = (target - centre) / scale
        batch = Batch(
            x=x,
            y=target,
            target=target,
            unscaled=unscaled,
            z=(unscaled * binary).long(),  # the folds are stratified by it
            centre=centre,
            scale=scale,
            family=self._family,
            streams=streams,
            weight=ones,
        )
        with progress.stage(0.6):
            self._learned = learn(batch, recipe, notes)
        # No row is discounted for its noise, because a new outcome's SD needs σ² of all rows.
        model = build_models(batch, replace(recipe, robust=False), self._learned)["outcome"]
        recorder = Recorder(model, recipe.settings)
        snapshots = snapshot_count(len(frame), recipe.settings.chains)
        with progress.stage(0.4, "Sampling"):
            deque(run_samplers({"outcome": recorder}, recipe.settings, snapshots), maxlen=0)
        self._fitted_on = device
        self._fields = recorder.fields()
        self._centre = float(centre)
        self._scale = float(scale)
        weights = to_numpy(recorder.mean_weights()[0])
        self.learner_table_ = learner_rows(self._learned.outcome, 0, self._scale, weights)
        warn_of(notes + self._learned.training_notes(0))

    @leaving_no_trace()
    def _eta(self, X: Any) -> tuple[Tensor, Tensor]:
        """The mean and variance of standardised η given each snapshot, (row, snapshot)."""
        check_is_fitted(self, "learner_table_")
        notes: list[Note] = []
        own = new_columns(self._encoder, self._encoder.names, self._table(X, False), notes)
        frame, matrix = encode_new(self._encoder, self._encoder.names, own, False, notes)
        warn_of(notes)
        x = Features(self._fields.sites.new_tensor(matrix[None]), [frame], own_columns=[own])
        with on_gpu.using(self.backend, self.strict) as fallbacks:
            mean, var = self._learned.outcome.predict(x)
            points = self._learned.points(x, mean)
            centre, spread = self._fields.predict(points, mean[:, 0], var[:, 0])
        warn_of(fallbacks)
        return centre[0], spread[0]


class BRSRegressor(RegressorMixin, _Synthesis):
    """Regression by a blend of ``learners`` whose weights vary with the covariates.

    ``learners`` are as the ``outcome_learners`` of ``BRSDR``. ``neighbors``, ``kernel``, ``prior``,
    ``metric``, ``folds``, ``chains``, ``warmup``, ``draws``, ``device``, ``backend``, ``progress``,
    ``seed`` and ``strict`` are its options of those names.

    After ``fit``, ``learner_table_`` has each learner's out-of-fold loss and mean weight.
    """

    _family = "gaussian"

    def predict(self, X: Any, return_std: bool = False, noise: bool = True) -> Any:
        """The posterior mean at ``X``; with ``return_std``, also the SD of a new outcome.

        ``noise=False`` makes that the SD of the regression function instead.
        """
        mean, variance = self._eta(X)
        prediction = self._centre + self._scale * to_numpy(mean.mean(1))
        if not return_std:
            return prediction
        fields = self._fields
        residual = fields.trace[0, :, layout.TRACE_NOISE_VARIANCE, 0].mean() * fields.scale.square()
        total = mean.var(1, correction=0) + variance.mean(1) + noise * residual
        return prediction, self._scale * to_numpy(total.sqrt())


class BRSClassifier(ClassifierMixin, _Synthesis):
    """Two-class classification by the Bernoulli synthesis. See ``BRSRegressor``."""

    _family = "bernoulli"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _target(self, y: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(self.classes_)} class(es); "
                "recode it, or wrap this in OneVsRestClassifier."
            )
        return codes.astype(float)

    def predict_proba(self, X: Any, return_std: bool = False) -> Any:
        """Class probabilities at ``X``; with ``return_std``, also their posterior SD."""
        mean, variance = self._eta(X)
        first = second = mean.new_zeros(len(mean))
        for node, weight in zip(*np.polynomial.hermite_e.hermegauss(15)):
            probability = (mean + variance.sqrt() * node).sigmoid()
            share = weight / np.sqrt(2 * np.pi)
            first = first + share * probability.mean(1)
            second = second + share * probability.square().mean(1)
        both = to_numpy(torch.stack([1 - first, first], 1).clamp(0, 1))
        if not return_std:
            return both
        return both, to_numpy((second - first.square()).clamp_min(0).sqrt())

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class at each row of ``X``."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
