"""What can be asked of any fit, whatever its question."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import Note
from torch_brs.diagnostics import convergence
from torch_brs.effects.record import Record
from torch_brs.report import archive, html, inference_data, tables
from torch_brs.targeting.findings import Findings


class Answers:
    """The methods that every result has."""

    def __init__(self, *records: Record) -> None:
        self._loaded = {record.names["outcome"]: Findings(record) for record in records}

    @property
    def _by_outcome(self) -> dict[str, Findings]:
        return self._loaded

    @property
    def _records(self) -> list[Record]:
        return [findings.record for findings in self._by_outcome.values()]

    @property
    def _findings(self) -> Findings:
        """Of the only outcome."""
        first, *others = self._by_outcome
        if others:
            raise ValueError(
                f"This fit has the outcomes {listing(list(self._by_outcome))}. Choose one first, "
                f"as with .for_outcome({first!r})."
            )
        return self._by_outcome[first]

    @property
    def _record(self) -> Record:
        return self._findings.record

    @property
    def notes_(self) -> list[Note]:
        """Everything that the fit warned of, and that ``read_table`` did if it made X.

        Each has a ``code``, a ``severity`` and a ``text``.
        """
        return tables.notes_of(self._records)

    @property
    def warnings_(self) -> list[str]:
        """The texts of ``notes_``."""
        return [note.text for note in self.notes_]

    @property
    def covariates_(self) -> list[str]:
        """The columns that were adjusted for."""
        return self._records[0].covariate_names + self._records[0].text_names

    @property
    def left_out_(self) -> list[str]:
        """The columns of X that were not, as they are empty, IDs or free text."""
        return self._records[0].left_out

    def learner_table(self) -> pd.DataFrame:
        """Each learner's loss (out of fold, if there are folds) and its mean posterior weight."""
        return self._record.learners.copy()

    def _with_weight_sds(self, record: Record) -> Record:
        return record

    def weights(self) -> pd.DataFrame:
        """The weight that each synthesis gives to each learner at each row used.

        It is on the input's index. The columns are by synthesis and learner, as the rows of
        ``learner_table`` are, and each has the posterior ``mean`` and ``sd``. A yes/no response is
        blended as a logit. A result that was saved before release 0.4.0 has no SDs.
        """
        return tables.weights(self._with_weight_sds(self._record))

    def training_curves(self) -> pd.DataFrame:
        """Each network's loss on its training and its validation rows, every 20 steps.

        There is a row for each role, learner, network and step. Losses are in the units of
        ``learner_table``, or are your own loss. ``weight_decay`` is the one that was chosen.
        """
        return tables.training_curves(self._record)

    def nuisances(self) -> pd.DataFrame:
        """The posterior means for each row used, on the input's index.

        The columns are ``mu0``, ``mu1`` and ``propensity``. With several arms they are ``mu[a]``
        and ``propensity[a]`` for each arm a. Where outcomes are modelled as missing,
        ``observation`` is the probability of having one. An instrument's fit also has
        ``treatment0`` and ``treatment1``, the probabilities of treatment. None of them holds the
        correction for a bias that the learners share.
        """
        return tables.nuisances(self._record)

    def convergence(self) -> pd.DataFrame:
        """R-hat and effective size of the estimands and of every parameter of the syntheses."""
        return convergence.convergence(self._record)

    def to_arviz(self) -> Any:
        """The draws as an ``InferenceData`` or, from ArviZ 1 on, a ``DataTree``.

        It needs the ``arviz`` extra.
        """
        return inference_data.to_arviz(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the findings to ``path`` for ``load``. It holds the data's rows, but no learner."""
        archive.save(list(map(self._with_weight_sds, self._records)), path)

    def __repr__(self) -> str:
        return "\n".join(
            [*map(tables.as_page, self._records), *(f"Warning: {note}" for note in self.warnings_)]
        )

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        return html.brief_html(self._records)
