"""``BRSDR``: the estimator that users hold."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support import on_gpu
from torch_brs._support.checks import BRSWarning
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs.data.frames import take_named
from torch_brs.data.outcomes import about_outcome, outcome_columns
from torch_brs.data.study import prepare_each
from torch_brs.effects.effect import tails
from torch_brs.estimators.base import Estimator
from torch_brs.estimators.result import Result
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.distilling import distil
from torch_brs.fitting.recipe import takes_codes
from torch_brs.learners.readers import text_columns
from torch_brs.targeting.scorer import Scorer
from torch_brs.targeting.scoring import gain_over_a_constant


class BRSDR(Estimator, Result):
    """The effect of a treatment, by doubly robust Bayesian regression synthesis.

    Options left at ``None`` take the preset's value. Once fitted, it answers as a ``Result``.

    Parameters
    ----------
    preset
        ``"default"``, the recommended recipe; ``"quick"``, the same with only its cheap learners
        and shorter chains; ``"neural"``, the default with a blend of networks as its learners; or
        ``"paper"``.
    outcome_learners, propensity_learners
        A list, or a dict from names, of up to 31 learners: those of ``torch_brs.learners``,
        scikit-learn-style estimators or torch modules.
    observation_learners
        Likewise, for the probability of having an outcome under ``missing="model"``. By default
        they are the propensity's, unless those were made elsewhere.
    neighbors
        How many neighbours each unit's weights depend on. Unless it is set, the quick preset has 4.
    kernel
        The weights' correlation: ``"exponential"``, ``"matern32"``, ``"matern52"`` or a gpytorch
        kernel.
    prior
        A ``Prior``. With one, a continuous outcome's synthesis is not anchored at a stack.
        A dict gives one to some of ``"outcome"``, ``"propensity"`` and ``"observation"``, or to an
        instrument's ``"treatment"``, and leaves the others as they are.
    metric
        The distance in which the weights vary: ``"learned"``, ``"standardized"``, or an embedding,
        as an array with a row for each row of X or as a function of the covariates' frame. The
        first two include what the networks predict from any inputs.
    folds
        For cross-fitting the learners; 1 fits them in sample. By default 5, or 4 beyond 5,000 rows
        and 3 beyond 50,000.
    repeats
        How many splits into folds to fit and pool. Each costs as much as a fit. More of them make
        the estimate depend less on the seed, and let ``summary`` say by how much it still does.
        Unless it is set, the default learners get 5 where the arms barely overlap.
    debias
        Whether to correct for a bias that the learners share, and widen the interval by the
        uncertainty in that. The paper's preset does not.
    clip
        The least probability that is ever divided by.
    chains, warmup, draws
        Each of the ``chains`` is warmed up, and then keeps ``draws``. Except in the paper's preset,
        a sweep of the sampler serves several of those. An experiment needs no sampler, and keeps
        2,000 independent draws for each chain.
    subset
        With more rows than this, each synthesis is fitted to so many random ones, and predicts the
        rest. The effect still uses them all. In the default preset it is 2,000, or 10·√n if more.
        In an experiment it limits the learners instead, by default to 100,000, or 100·√n if more.
    mixing_moves
        Whether to add over-relaxation and moves on whole fields to the paper's Gibbs steps.
    family
        ``"gaussian"``, ``"bernoulli"``, or ``"auto"``: Bernoulli for a yes/no outcome.
    missing
        ``"impute"`` fills covariates and leaves out rows without an outcome or a treatment, with
        a warning. ``"model"`` keeps the rows without an outcome, and corrects for their being
        missing at random. ``"error"`` refuses any missing value.
    device
        Any torch device. ``"auto"`` takes a GPU if there is one that passes its checks.
    backend
        ``"numba"``, ``"triton"`` or ``"torch"``. ``"auto"`` takes the fastest for the device.
        On a GPU, ``"torch"`` also keeps the learners to plain tensor code.
    memory_gb
        A fit that would need more is refused. The default is 80% of the free memory.
    progress
        Whether to show the stage and the time left on standard error.
    seed
        The same seed gives the same result on the same device and back end.
    representation
        Whether what learners read in inputs, texts and embeddings joins the table, for the preset's
        learners to work on. By default it does, unless you list a learner of the table yourself.
        With ``False``, no learner is added, and no embedding is looked for among the columns of X.
    strict
        Whether it is an error if a GPU kernel fails its check. Otherwise slower code takes its
        place, and ``warnings_`` names the kernel.
    fields
        The synthesis gains a fine field wherever the residuals show structure, and for each
        category of over 100 levels. A list names further ones: a column, or a tuple of up to four,
        such as ``["day", ("latitude", "longitude")]``. ``False`` gives none. Nor do the paper's
        preset, ``folds=1``, a known propensity or predictions made elsewhere.
    winsorize
        A quantile, such as 0.999, at which each outcome that is a number is capped, over all the
        arms together. A pair caps both ends. The effect is then that on the capped outcome.

    Attributes
    ----------
    seed_ : int
        The seed that was used, which is drawn afresh if ``seed`` is ``None``.
    n_ : int
        How many of the rows were used.
    """

    @leaving_no_trace()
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
        control: Any = None,
        inputs: Any = None,
        propensity: Any = None,
    ) -> BRSDR:
        """Fit to pandas, NumPy, torch, polars or Arrow objects.

        The outcome, the treatment, the weights and the clusters may each be given as the name of a
        column of X, which is then no covariate.

        Parameters
        ----------
        X
            The covariates, which come before the treatment. With ``inputs`` or a ``propensity`` it
            may be ``None``.
        y
            The outcome: a number, or a yes and a no. For several outcomes, give a frame or a dict
            of them, or a list of the names of columns of X.
        treatment
            The arm that each row was in. There may be up to 20.
        sample_weight
            A sampling weight, whose scale does not matter.
        clusters
            A label that rows share if they may depend on each other.
        treated
            With two arms, the treated one's label, unless it is 1, True or yes.
        event
            Likewise for a yes/no outcome. With several, it may be a dict from their names.
        frequency_weight
            How many people each row stands for.
        control
            The label of the arm that the others are compared with. It may be left out if the arms
            are 0, 1, 2, …, or if there are two and the treated one is known.
        inputs
            What else is to be adjusted for, such as images or tokens: a tensor with a row for each
            unit, a dict of such tensors, or a map-style ``Dataset``. A ``TorchModule`` must read
            them. If only the outcome's or the propensity's learners are given, the other borrows
            their networks.
        propensity
            The design of a randomised experiment: the probability of treatment, as one number or
            one for each row. For any number of arms, a list of their shares with the control
            first, or a dict from their labels to a share or a column. Only the outcome is then
            learned, to cut the variance.
        """
        given = dict(locals())
        self._fit_to(given)
        #: Those that name a column or a label, or hold for any rows.
        self._lasting = {k: each for k, each in given.items() if k != "y" and np.isscalar(each)}
        return self

    def _analyses(self, stream: Stream, given: Mapping[str, Any]) -> list[Analysis]:
        options = self.get_params(deep=False)
        columns = dict(given)
        X, y, arms, propensity = map(columns.pop, ("X", "y", "treatment", "propensity"))
        outcomes = outcome_columns(y, X)
        X, propensity = take_named(X, propensity)
        columns |= {"family": self.family, "missing": self.missing, "texts": text_columns(options)}
        studies = prepare_each(
            X,
            outcomes,
            arms,
            seed=stream.seed,
            needs_covariates=propensity is None,
            is_randomised=self._is_randomised(propensity),
            takes_codes=takes_codes(options),
            winsorize=self.winsorize,
            **columns,
        )
        analyses = []
        for study in studies:
            with about_outcome(study.names["outcome"], len(studies) > 1):
                analyses.append(Analysis.of(study, stream, options, None, propensity))
        return analyses

    def for_outcome(self, outcome: str) -> BRSDR:
        """The fit of one ``outcome`` among several, which answers everything."""
        name = self._outcome_named(outcome)
        own = object.__new__(type(self))
        own.__dict__.update(vars(self))
        own._fits = {name: self._fits[name]}
        own.n_ = int(own._record.kept.to_numpy().sum())
        return own

    @contextmanager
    def _predicting(self) -> Iterator[list[Note]]:
        """Gives a list for notes, which are warned of afterwards."""
        with self._learning_effects() as notes, on_gpu.using(self.backend, self.strict) as slower:
            yield notes
            notes += slower

    @leaving_no_trace()
    def predict(
        self, X: Any, interval: float | None = None, *, inputs: Any = None, outcomes: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The conditional effect E[y(arm) − y(control) | x] at each row of X, on X's index.

        It blends the outcome models' differences with learners of doubly robust scores, and shrinks
        toward a constant as far as the data show no variation. The first call fits those learners.
        The paper's preset gives the plain difference of its outcome syntheses.

        Parameters
        ----------
        X
            New rows, with the covariates of the fit, or ``None`` if it had only inputs.
        interval
            A level such as 0.95, to get the columns mean, sd, lower and upper.
        inputs
            The new rows' inputs, if the fit had any.
        outcomes
            Whether to give each arm's mean outcome instead, in a column under its label. The arms
            differ by the conditional effects, except where a risk is held within 0 and 1.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With several arms, there is a column, or a group of those four, for each arm but the
            control.
        """
        several = self._record.arms.several
        if interval is not None:
            tails(interval)
            if outcomes:
                raise ValueError("The arms' outcomes come without an interval. Leave that out.")
        complete = self.missing == "error"
        with self._predicting() as notes:
            table = self._fit.conditional_effects(X, inputs, interval, complete, notes, outcomes)
        if outcomes:
            return table
        if several:
            return table.xs("mean", axis=1, level=1) if interval is None else table
        table = table.droplevel("arm", axis=1)
        return table["mean"].rename("effect") if interval is None else table

    @leaving_no_trace()
    def score(
        self, X: Any, y: Any, treatment: Any = None, sample_weight: Any = None, **arguments: Any
    ) -> float:
        """How well ``predict`` does on rows that the fit has not seen. Higher is better.

        It estimates by how much the mean squared error of the conditional effects lies below that
        of the average effect, in the outcome's squared units. So 0 is no better than a constant.
        The rows' true effects are stood in for by doubly robust scores from a quick fit of these
        rows alone, which is the same whichever estimator is scored.

        ``X``, ``y``, ``treatment``, ``sample_weight`` and any other ``arguments`` are as for
        ``fit``. One that was given there as a name, a label or one number need not be repeated, so
        scikit-learn's searches work with ``search.fit(X, y, treatment="z")``.
        """
        control = self._record.arms.shown_labels[0]
        given = arguments | {"treatment": treatment, "sample_weight": sample_weight}
        given = self._lasting | {name: each for name, each in given.items() if each is not None}
        if "treatment" not in given:
            raise ValueError(
                "score needs the rows' treatment. In a search, keep it as a column of X, and name "
                "it: search.fit(X, y, treatment='z')."
            )
        shared = {
            name: getattr(self, name) for name in ("family", "missing", "device", "winsorize")
        }
        inputs = given.pop("inputs", None)
        with warnings.catch_warnings(action="ignore", category=BRSWarning):
            judge = BRSDR("quick", seed=0, **shared).fit(X, y, **given | {"control": control})
        if sorted(map(str, judge.arms_)) != sorted(map(str, self.arms_)):
            raise ValueError(
                f"These rows have the arms {judge.arms_}, and the fit had {self.arms_}."
            )
        predicted = pd.DataFrame(self.predict(X, inputs=inputs)).set_axis(self.arms_[1:], axis=1)
        return gain_over_a_constant(judge._record, predicted)

    @leaving_no_trace()
    def scorer(self, columns: Any = None) -> Scorer:
        """A small model that follows ``predict``, to deploy without torch or the fitted rows.

        ``columns`` names the only covariates that it may read; by default it reads all. Its
        ``fidelity`` says how closely it follows, and a warning says if that is only roughly.
        """
        with self._predicting() as notes:
            return distil(self._fit, columns, self.missing == "error", notes)
