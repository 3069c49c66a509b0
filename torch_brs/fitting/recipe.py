"""The presets, and an estimator's options resolved against one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_brs._support.checks import listing, one_of, whole_number
from torch_brs._support.constants import (
    RARE_ARM_SHARE,
    REPEATS_UNDER_THIN_OVERLAP,
    THIN_OVERLAP_DISTANCE,
)
from torch_brs._support.notes import MINOR, Note
from torch_brs.data.embedding_columns import component_count
from torch_brs.data.separation import separation
from torch_brs.data.study import Study
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.estimands import all_populations
from torch_brs.effects.question import Question
from torch_brs.effects.scores import Clip
from torch_brs.learners.linear import GAM, GLM, GQM
from torch_brs.learners.protocol import Learner
from torch_brs.learners.readers import (
    check_readers,
    in_two_stages,
    names_an_embedding,
    with_shared_readers,
)
from torch_brs.learners.registry import default_learners, named, neural_learners, quick_learners
from torch_brs.learners.supplied import KnownPropensity, Predictions
from torch_brs.residuals.supports import MOST_AXES
from torch_brs.synthesis.model import Settings
from torch_brs.synthesis.priors import LONG_RANGES, Prior

PRESETS = ("default", "quick", "neural", "paper")
NUISANCES = ("outcome", "propensity", "observation")
#: From this many features on, the paper's learners select variables.
MANY_FEATURES = 50
#: "No clipping" still keeps a float32 probability off 0 and 1.
LEAST_CLIP = 1e-7
#: With so many rows a synthesis's weights are well determined.
SUBSET = 2000
#: A subset's error in the effect is of order 1/subset, and must stay below the SD, of order 1/√n.
SUBSET_PER_ROOT = 10
LEAST_SUBSET = 100
MOST_REPEATS = 100
#: With more rows, one split's luck is not worth further fits.
MOST_REPEATED_ROWS = 50_000
QUICK_FOLDS, QUICK_NEIGHBORS = 3, 4
#: A chain keeps two states for each sweep of its preset's warm-up, and more in proportion to any
#: draws beyond these.
USUAL_DRAWS = 300
#: In each chain of an experiment, where they cost little and only the interval's ends need them.
EXPERIMENT_DRAWS = 2000
#: An experiment's learners see so many rows, or 100·√n if that is more.
EXPERIMENT_SUBSET = 100_000


class _Usual(int):
    """An option's default, which a fit may change. The same number from the user is kept to."""


USUAL_REPEATS = _Usual(1)
USUAL_NEIGHBORS = _Usual(10)


@dataclass(frozen=True)
class Recipe:
    preset: str
    arms: int
    outcome_learners: dict[str, Learner]
    propensity_learners: dict[str, Learner]
    observation_learners: dict[str, Learner]  #: empty unless some outcomes are missing
    folds: int
    repeats: int  #: how many splits into folds are pooled
    debias: bool  #: whether to correct for a bias that the learners share
    metric: Any
    clip: float  #: the least propensity that is divided by
    observation_clip: float  #: the least probability of having an outcome that is divided by
    as_probabilities: bool  #: whether binary predictions enter as probabilities, not as logits
    robust: bool  #: whether to restrain the learners, and allow for noise that is not normal
    subset: int | None  #: the most rows that a synthesis is fitted to, if the data have more
    settings: Settings
    thinned_draws: int  #: at how many draws in all the nuisances are scored, if not at each
    states: int  #: how many a chain keeps for the usual number of draws
    question: Question = field(default_factory=ArmMeans)
    #: By family, those of a question's further columns.
    further_learners: dict[str, dict[str, Learner]] = field(default_factory=dict)
    randomised: bool = False  #: whether the fit was told the design of an experiment
    synthesises: bool = True
    #: By nuisance, the priors that the user gave to some of them.
    priors: dict[str, Prior] = field(default_factory=dict)
    #: In a batch whose data sets differ in them, each replicate's two clips.
    own_clips: tuple[Tensor, Tensor] | None = None
    #: The columns of each fine field that the user named, or ``None`` if the fit has no fields.
    fields: tuple[tuple[str, ...], ...] | None = None

    @property
    def clips(self) -> tuple[Clip, Clip]:
        """Of the propensity, and of the probability of having an outcome."""
        return self.own_clips or (self.clip, self.observation_clip)

    def settings_of(self, nuisance: str) -> Settings:
        if nuisance not in self.priors:
            return self.settings
        return replace(self.settings, prior=self.priors[nuisance], anchored=False)

    @property
    def holds_means(self) -> bool:
        """Whether the scores hold each regression at its mean in a chain.

        Out-of-fold residuals contain its error already, so its draws would count that twice. The
        arms' question keeps the paper's draws unless it is corrected for shared bias.
        """
        wanted = self.debias or not self.question.is_of_arm_means
        return wanted and self.folds > 1 and self.settings.at_means

    @property
    def learners(self) -> dict[str, list[Learner]]:
        """By role, without a role that has none."""
        roles = {
            "propensity": self.propensity_learners,
            "observation": self.observation_learners,
            "outcome": self.outcome_learners,
        }
        return {role: list(each.values()) for role, each in roles.items() if each}

    @property
    def all_our_own(self) -> bool:
        """Whether a fit runs only this package's batched code."""
        learners = [each for role in self.learners.values() for each in role]
        plain = isinstance(self.metric, str) and isinstance(self.settings.kernel, str)
        return plain and all(map(_is_our_own, learners))

    @property
    def thinned(self) -> int:
        """At how many draws of each chain the nuisances are scored, if not at all of them."""
        return min(self.settings.draws, math.ceil(self.thinned_draws / self.settings.chains))

    @property
    def scores_every_draw(self) -> bool:
        """As the paper does."""
        return self.question.is_of_arm_means and self.subset is None and not self.debias

    @property
    def sampling(self) -> Settings:
        """The settings for the syntheses of an effect.

        Nearly all of an effect's spread is the bootstrap's, so it needs more draws than a synthesis
        does, and a state of a chain serves several.
        """
        if self.scores_every_draw or self.preset == "paper":
            return self.settings
        draws = self.settings.draws
        states = self.states * max(draws, USUAL_DRAWS) // USUAL_DRAWS
        return replace(self.settings, draws=min(draws, states))

    @property
    def corrects(self) -> bool:
        """With a known propensity there is no bias to correct."""
        return self.debias and not self.known_propensity

    @property
    def normalises(self) -> bool:
        """Whether each arm's inverse weights are scaled to add up to the population's size."""
        is_supplied = any(isinstance(k, Predictions) for k in self.propensity_learners.values())
        return self.robust and not is_supplied

    @property
    def known_propensity(self) -> bool:
        return any(isinstance(each, KnownPropensity) for each in self.propensity_learners.values())


def _folds(rows: float) -> int:
    """Each costs a fit of every learner. With many rows, a larger share of them adds little."""
    return 5 if rows <= 5000 else 4 if rows <= 50_000 else 3


def _warmup(preset: str, rows: int) -> int:
    """The variances of a large synthesis mix more slowly."""
    return (8 if preset == "quick" else 24) * (1 if rows <= SUBSET else 2)


def _preset(name: str, rows: int, effective_size: float, features: int) -> dict[str, Any]:
    if name == "paper":
        penalty = "lasso" if features >= MANY_FEATURES else None
        learners = [GLM(penalty), GQM(penalty), GAM(penalty)]
        return {
            "outcome_learners": learners,
            "propensity_learners": learners,
            "folds": 1,
            "metric": "standardized",
            "clip": 0.0,
            "prior": Prior.paper(),
            "draws": 1500,
            "subset": rows,
        }

    def learners_for(role: str) -> list[Learner]:
        if name == "neural":
            return neural_learners(role)
        return (quick_learners if name == "quick" else default_learners)(role, rows, features)

    return {
        "outcome_learners": learners_for("outcome"),
        "propensity_learners": learners_for("propensity"),
        "folds": min(rows, QUICK_FOLDS if name == "quick" else _folds(min(rows, effective_size))),
        "metric": "learned",
        "clip": min(0.1, 5 / (math.sqrt(effective_size) * math.log(effective_size))),
        "prior": Prior(field_variance=(7.0, 0.035), ranges=LONG_RANGES),
        "warmup": _warmup(name, rows),
        "draws": USUAL_DRAWS,
        "subset": max(SUBSET, round(SUBSET_PER_ROOT * math.sqrt(max(rows, effective_size)))),
    }


def _reusable(
    option: str, chosen: Mapping[str, Any], preset: Mapping[str, Any]
) -> dict[str, Learner]:
    """An option's learners for another response. Predictions that were supplied are of no use."""
    learners = named(option, chosen[option])
    usable = {name: each for name, each in learners.items() if not isinstance(each, Predictions)}
    return usable or named(option, preset[option])


def _with_representation(
    name: str, given: Mapping[str, Any], rows: int, features: int, embedding: Sequence[str]
) -> dict[str, dict[str, Learner]]:
    """The learners of the roles that get one. In sample, a reader's predictions would hold y."""
    wanted = given.get("representation", True)
    if wanted not in (True, False):
        raise ValueError(f"representation must be True, False or None; got {wanted!r}.")
    if not wanted or name == "paper" or given.get("folds") == 1:
        return {}

    embedding = embedding if name in ("default", "quick") else ()
    # Columns that the user names for an embedding are known only to its learner.
    table = 0 if names_an_embedding(given) else features - len(embedding)
    preset = _preset(name, rows, rows, table + 2 + component_count(rows))
    return in_two_stages(given, embedding, preset.__getitem__)


def _is_our_own(learner: Learner) -> bool:
    return type(learner).__module__.startswith("torch_brs.") and learner._batched


def _given_learners(options: Mapping[str, Any]) -> list[Learner]:
    lists = {f"{name}_learners": options.get(f"{name}_learners") for name in NUISANCES}
    given = (named(option, each) for option, each in lists.items() if each is not None)
    return [learner for learners in given for learner in learners.values()]


def named_fields(options: Mapping[str, Any]) -> tuple[tuple[str, ...], ...] | None:
    """The columns of each fine field that ``BRSDR``'s ``options`` name. ``None`` is for no fields.

    Residuals in sample cannot be searched, and predictions made elsewhere are used as they are.
    """
    given = options.get("fields")
    is_supplied = any(isinstance(each, Predictions) for each in _given_learners(options))
    in_sample = options.get("preset") == "paper" or options.get("folds") == 1
    if given is False or in_sample or is_supplied:
        return None
    entries = [] if given is None or given is True else given
    entries = entries if isinstance(entries, list) else [entries]
    fields = tuple(tuple(map(str, k if isinstance(k, tuple | list) else [k])) for k in entries)
    if not all(0 < len(set(each)) == len(each) <= MOST_AXES for each in fields):
        raise ValueError(
            f"Each of fields must be a column, or a tuple of up to {MOST_AXES} different ones; "
            f"got {given!r}."
        )
    return fields


def takes_codes(options: Mapping[str, Any]) -> bool:
    """Whether days and categories of many levels get a field in the place of their columns.

    Other people's learners may count on the number of columns, which therefore stays as it is.
    """
    return named_fields(options) is not None and all(map(_is_our_own, _given_learners(options)))


def make_recipe(
    options: Mapping[str, Any],
    rows: int,
    features: int,
    *,
    effective_size: float | None = None,
    arms: int = 2,
    missing_outcomes: bool = False,
    embedding: Sequence[str] = (),
    question: Question | None = None,
) -> Recipe:
    """``options`` are ``BRSDR``'s. Those that are absent or ``None`` come from the preset.

    ``effective_size`` is the effective sample size, if not ``rows``. ``embedding`` names the
    covariates that seem to be one.
    """
    name = one_of("preset", options.get("preset", "default"), PRESETS)
    given = {option: value for option, value in options.items() if value is not None}
    question = question or ArmMeans()
    priors = given.pop("prior") if isinstance(given.get("prior"), Mapping) else {}
    for nuisance, prior in priors.items():
        one_of("A key of prior", nuisance, [*NUISANCES, *question.columns])
        Settings(prior)  # which checks it
    preset = _preset(name, rows, max(2, effective_size or rows), features)
    preset |= with_shared_readers(given, preset, features > 0)
    chosen = preset | given
    chosen |= _with_representation(name, given, rows, features, embedding)
    clip = chosen["clip"]
    if not (isinstance(clip, Real) and 0 <= float(clip) < 0.5):
        raise ValueError(f"clip must be at least 0 and below 0.5; got {clip!r}.")
    # The preset's clip is for two arms. With more, the usual propensity is smaller in proportion.
    propensity_clip = float(clip) * (1 if "clip" in given else 2 / arms)
    if isinstance(chosen["metric"], str):
        one_of("metric, if not an embedding,", chosen["metric"], ("learned", "standardized"))
    propensity = named("propensity_learners", chosen["propensity_learners"])
    known = any(isinstance(each, KnownPropensity) for each in propensity.values())
    if known and len(propensity) > 1:
        raise ValueError("A known propensity leaves nothing to learn. Remove the other learners.")
    for_yes_or_no = _reusable("propensity_learners", chosen, preset)
    observation = named("observation_learners", chosen.get("observation_learners", for_yes_or_no))
    further = {}
    if question.columns:
        for_numbers = _reusable("outcome_learners", chosen, preset)
        further = {"bernoulli": for_yes_or_no, "gaussian": for_numbers}
    if isinstance(chosen.get("neighbors", USUAL_NEIGHBORS), _Usual):
        chosen["neighbors"] = QUICK_NEIGHBORS if name == "quick" else int(USUAL_NEIGHBORS)
    sampler = {key: chosen[key] for key in Settings.__dataclass_fields__ if key in chosen}
    correctable = "propensity" in question.nuisances()
    debias = chosen.get("debias", correctable and name != "paper")
    if debias not in (True, False):
        raise ValueError(f"debias must be True or False; got {debias!r}.")
    if debias and not correctable:
        raise ValueError(
            "The correction for shared bias has not been shown to help with this question, and is "
            "not offered for it. Leave debias out."
        )
    anchored = name != "paper" and "prior" not in given
    subset = chosen["subset"]
    if "subset" in given:
        whole_number("subset", subset, LEAST_SUBSET)
    return Recipe(
        preset=name,
        arms=arms,
        outcome_learners=named("outcome_learners", chosen["outcome_learners"]),
        propensity_learners=propensity,
        observation_learners=observation if missing_outcomes else {},
        folds=whole_number("folds", chosen["folds"], 1, min(rows, 100)),
        repeats=whole_number("repeats", chosen.get("repeats", 1), 1, MOST_REPEATS),
        debias=bool(debias),
        metric=chosen["metric"],
        clip=max(0.0 if known else propensity_clip, LEAST_CLIP),
        observation_clip=max(float(clip), LEAST_CLIP),
        as_probabilities=name == "paper",
        robust=name != "paper",
        subset=subset if rows > subset else None,
        settings=Settings(**sampler, at_means=name != "paper", anchored=anchored),
        thinned_draws=16 if name == "quick" or rows > 50_000 else 64 if rows <= 5000 else 32,
        states=2 * _warmup(name, rows),
        question=question,
        further_learners=further,
        priors=dict(priors),
        fields=named_fields(options),
    )


def for_a_batch(recipes: Sequence[Recipe], device: torch.device) -> Recipe:
    """Of data sets whose ``recipes`` differ only in their clips."""
    first = recipes[0]
    clips = [each.clips for each in recipes for _ in range(first.repeats)]
    if len(set(clips)) == 1:
        return first
    propensity, observation = torch.tensor(clips, dtype=torch.float64, device=device).T
    return replace(first, own_clips=(propensity, observation))


def _check_fields(fields: Sequence[tuple[str, ...]], study: Study) -> None:
    names = list(study.encoder.spans) if fields else []
    if unknown := [name for axes in fields for name in axes if name not in names]:
        raise ValueError(
            f"fields names {listing(unknown)}, which is not among the covariates that the learners "
            f"get: {listing(names)}. Correct it or remove it."
        )


def _depends_on_the_split(study: Study) -> bool:
    """Where the arms lie far apart, a few rows carry the weights, and their folds matter."""
    if len(study.z) > MOST_REPEATED_ROWS:
        return False
    return separation(study.values, study.z, study.sampling.weight) > THIN_OVERLAP_DISTANCE


def recipe_for(
    options: Mapping[str, Any],
    study: Study,
    question: Question | None = None,
    has_arms: bool = True,
) -> Recipe:
    rows, features = study.values.shape
    recipe = make_recipe(
        options,
        rows,
        features,
        effective_size=study.effective_size,
        arms=len(study.arms),
        missing_outcomes=study.has_missing_outcomes,
        embedding=study.embedding,
        question=question,
    )
    check_readers(recipe.learners, study.inputs)
    if recipe.fields is None and not recipe.known_propensity:
        study.encoder.refuse_codes()
    _check_fields(recipe.fields or (), study)
    # Other people's learners, and the networks, may be too slow to be fitted again unasked.
    is_quick = recipe.preset == "default" and recipe.all_our_own
    is_learned = has_arms and recipe.normalises and recipe.folds > 1
    is_open = isinstance(options.get("repeats"), _Usual | None)
    if is_open and is_quick and is_learned and _depends_on_the_split(study):
        recipe = replace(recipe, repeats=REPEATS_UNDER_THIN_OVERLAP)
    if options.get("clip") is not None or not has_arms:
        return recipe
    clip = min(recipe.clip, RARE_ARM_SHARE * study.arm_shares.min())
    return replace(recipe, clip=max(LEAST_CLIP, clip))


def _experiment_subset(options: Mapping[str, Any], study: Study, recipe: Recipe) -> int | None:
    """The most rows that an experiment's learners are fitted to, if it has more."""
    rows = len(study.z)
    size = options.get("subset") or max(EXPERIMENT_SUBSET, round(100 * math.sqrt(rows)))
    learners = recipe.outcome_learners.values()
    is_plain = (
        study.sampling.count is None and not study.has_missing_outcomes and study.inputs is None
    )
    predicts = not any(isinstance(each, Predictions) or each._is_reader for each in learners)
    return size if rows > size and is_plain and predicts else None


def unused_options(options: Mapping[str, Any], recipe: Recipe) -> list[Note]:
    """Notes on those of the ``options`` that were set, and that this fit has no use for."""
    reasons: dict[str, tuple[str, ...]] = {}
    if not recipe.synthesises:
        of_a_synthesis = "prior", "neighbors", "kernel", "metric", "warmup", "mixing_moves"
        reasons["an experiment needs no synthesis"] = of_a_synthesis
    if recipe.known_propensity and options.get("debias"):
        reasons["a known propensity leaves no bias to correct"] = ("debias",)
    if recipe.fields is None and options.get("fields"):
        reasons["fields need a propensity and an outcome that are learned out of fold"] = (
            "fields",
        )
    if options.get("missing") != "model":
        reasons["only missing='model' learns who has an outcome"] = ("observation_learners",)
    usual = {name: getattr(Settings, name) for name in ("neighbors", "kernel", "mixing_moves")}
    notes = []
    for reason, names in reasons.items():
        set_ones = [name for name in names if options.get(name) is not None]
        if unused := [
            name for name in set_ones if name not in usual or options[name] != usual[name]
        ]:
            text = f"The option {listing(unused)} was not used, as {reason}. Leave it out."
            notes.append(Note("option_unused", MINOR, text))
    return notes


def experiment_recipe(options: Mapping[str, Any], study: Study, known: KnownPropensity) -> Recipe:
    """The paper's preset and learners without folds keep the synthesis, which allows for them."""
    if options.get("propensity_learners") is not None:
        raise ValueError("With propensity= nothing is left for propensity_learners. Give only one.")
    recipe = recipe_for({**options, "propensity_learners": known}, study, None)
    recipe = replace(recipe, randomised=True)
    if study.has_covariates and (recipe.preset == "paper" or recipe.folds == 1):
        return replace(recipe, question=ArmMeans(tuple(all_populations(len(study.arms)))))
    draws = options.get("draws") or EXPERIMENT_DRAWS
    subset = _experiment_subset(options, study, recipe)
    return replace(
        recipe,
        settings=replace(recipe.settings, draws=draws),
        synthesises=False,
        subset=subset,
        folds=options.get("folds") or (recipe.folds if subset is None else 2),
    )
