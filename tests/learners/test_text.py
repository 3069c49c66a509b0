"""A column of text, read by n-grams, by a function and by a tiny encoder that is made here."""

import json
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from sklearn.linear_model import LinearRegression
from tokenizers import Tokenizer, models, pre_tokenizers, processors

from tests.helpers import CPU, crossfit_of
from torch_brs import BRSDR, learners, load, simulate
from torch_brs._support.streams import Stream
from torch_brs.cli import main
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners.embeddings import encoder
from torch_brs.learners.embeddings.hashing import HashedNgrams
from torch_brs.learners.embeddings.keywords import Keywords

pytestmark = pytest.mark.thorough
QUICK = {"chains": 1, "warmup": 50, "draws": 300, "folds": 3, "seed": 0}
ALONE = QUICK | {"representation": False}
TOPICS = "late broken refund angry", "thanks lovely quick happy"
COMMON = "the order was my it and parcel today"
WORDS = " ".join([*TOPICS, COMMON]).split()


def notes(n, rng):
    """Those who complain are treated more often, and spend less. The effect is 1."""
    complains = rng.random(n) < 0.5

    def note(topic):
        words = [*rng.choice(topic.split(), 3), *rng.choice(COMMON.split(), 4)]
        return " ".join(rng.permutation(words))

    X = pd.DataFrame({"note": [note(TOPICS[not each]) for each in complains]})
    X["age"] = rng.standard_normal(n)
    z = (rng.logistic(size=n) < 1.6 * complains - 0.8).astype(int)
    return X, z - 3 * complains + X.age + 0.5 * rng.standard_normal(n), z, 1.0


@pytest.fixture(scope="module")
def data():
    return notes(300, np.random.default_rng(0))[:3]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    vocabulary = {word: k for k, word in enumerate(["[PAD]", "[UNK]", "[CLS]", *WORDS])}
    words = Tokenizer(models.WordLevel(vocabulary, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    words.post_processor = processors.TemplateProcessing("[CLS] $A", special_tokens=[("[CLS]", 2)])
    sizes = {"hidden_size": 32, "num_attention_heads": 2, "intermediate_size": 32}
    config = transformers.BertConfig(vocab_size=len(vocabulary), num_hidden_layers=2, **sizes)
    path = tmp_path_factory.mktemp("encoder")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        transformers.BertModel(config).save_pretrained(path)
    transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]").save_pretrained(
        path
    )
    return path


def holds_the_truth(fit):
    """The raw difference is near 0."""
    return abs(fit.effect().mean - 1) < 3 * fit.effect().sd < 0.35


def test_ngrams_remove_the_confounding_and_the_result_names_the_text(data, tmp_path):
    X, y, z = data
    fit = BRSDR(outcome_learners=[learners.Text("note")], **QUICK).fit(X, y, z)
    assert holds_the_truth(fit)
    assert "Text" in fit.learner_table().loc["propensity"].index
    fit.save(tmp_path / "result")
    for result in (fit, load(tmp_path / "result")):
        assert (result.covariates_, result.left_out_) == (["age", "note"], [])
        assert "Adjusted for: the text of note, age." in result.to_text()
    new = pd.DataFrame({"age": 0.0, "note": ["refund, my order was late", "Lovely and quick"]})
    outcomes = pickle.loads(pickle.dumps(fit)).predict(new, outcomes=True)
    np.testing.assert_allclose(outcomes, [[-3, -2], [0, 1]], atol=0.7)
    with pytest.raises(ValueError, match="note"):
        fit.predict(new[["age"]])
    with pytest.raises(ValueError, match="a scorer only a table"):
        fit.scorer()


def test_keywords_are_least_squares_on_the_words_that_matter_and_none_for_noise():
    rng = np.random.default_rng(0)
    present = rng.random((400, 60)) < 0.2
    X = pd.DataFrame({"note": [" ".join(f"w{k}" for k in np.flatnonzero(row)) for row in present]})
    z, noise, weight = rng.integers(2, size=400), rng.standard_normal(400), rng.uniform(1, 2, 400)

    def fitted(y):
        study = prepare(X, y, z, sample_weight=weight, texts=["note"])
        batch = stack([study], [Stream(0)], CPU)
        fit = crossfit_of(Keywords("note"), batch, "outcome")
        own = fit.mean[0, batch.z[0], np.arange(400), 0]
        return (batch.centre[0] + batch.scale[0] * own).numpy(), fit.responses.weight[0].sum(0)

    for words in ([], [3, 40]):
        y = z + 2 * present[:, words].sum(1) + noise
        design = np.column_stack([z, present[:, words]])
        found, used = fitted(y)
        expected = LinearRegression().fit(design, y, used.numpy()).predict(design)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_table_sorted_by_its_outcome_gives_the_same_effect(data):
    X, y, z = data
    order = np.argsort(y.to_numpy())
    fit = BRSDR(outcome_learners=[learners.Text("note")], **QUICK)
    usual = fit.fit(X, y, z).effect()
    in_order = fit.fit(X.iloc[order], y.iloc[order], z[order]).effect()
    between_seeds = 0.035  # the SD of the estimate over 24 of them
    assert abs(usual.mean - in_order.mean) < 4 * 2**0.5 * between_seeds
    assert in_order.sd == pytest.approx(usual.sd, rel=0.25)


def test_texts_stay_with_their_rows_when_rows_are_left_out_or_counted(data):
    X, y, z = data
    count = np.arange(300) % 4
    y = y.mask(np.arange(300) % 7 == 0)
    fit = BRSDR(outcome_learners=[learners.Text("note")], **ALONE)
    fit.fit(X[::-1], y[::-1], z[::-1], frequency_weight=count)
    assert fit.learner_table().loss["treated", "Text"] < 1  # the topic alone has a variance of 2.25


def test_missing_and_empty_texts_are_counted_and_adjusted_for(data):
    X, y, z = data
    complains = X.note.str.contains(TOPICS[0].replace(" ", "|"))
    blank = np.where(complains, None, " ")
    X = X.assign(note=X.note.where(np.arange(300) % 2 == 0, blank))
    fit = BRSDR(outcome_learners=[learners.Text("note")], **ALONE).fit(X, y, z)
    missing = X.note.isna().sum()
    assert f"has {missing} missing and {150 - missing} empty texts" in " ".join(fit.warnings_)
    assert holds_the_truth(fit)
    assert np.isfinite(fit.predict(X[X.note.isna()])).all()
    with pytest.raises(ValueError, match="missing and"):
        fit.set_params(missing="error").fit(X, y, z)


def test_scripts_without_spaces_are_split_into_characters():
    texts = ["配送很慢", "配送太慢了", "质量非常好", "质量很好"]
    vectors = HashedNgrams.fit(texts)(texts, CPU)[0]
    assert (vectors @ vectors.T - np.eye(4)).argmax(1).tolist() == [1, 0, 3, 2]


def test_an_encoders_vector_is_the_mean_state_whatever_the_padding(folder):
    model = transformers.AutoModel.from_pretrained(folder).train()
    embed = encoder.Transformer(model, None, 8, 4)
    texts = ["late", "the order was lovely", " ".join(WORDS[:10])]
    vectors, is_long = embed(texts, CPU)
    assert model.training and is_long.tolist() == [False, False, True]

    def states(words):
        ids = torch.tensor([[2, *(3 + WORDS.index(word) for word in words)]])
        return model.eval()(ids).last_hidden_state[0].detach()

    pieces = [[texts[0].split()], [texts[1].split()], [WORDS[:7], WORDS[7:10]]]
    means = torch.stack([torch.cat(list(map(states, each))).mean(0) for each in pieces])
    np.testing.assert_allclose(vectors, means / means.norm(dim=1, keepdim=True), atol=1e-5)
    model.embeddings.word_embeddings.weight.data *= -2
    assert not np.allclose(embed(texts, CPU)[0], vectors, atol=0.01)


def test_each_distinct_text_is_embedded_once_and_long_ones_are_counted(data, folder):
    X, y, z = data
    X = X.assign(note=X.note.mask(np.arange(300) < 5, X.note + " " + COMMON))
    X, y, z = pd.concat([X, X], ignore_index=True), np.tile(y, 2), np.tile(z, 2)
    fit = BRSDR(outcome_learners=[learners.Text("note", folder, max_length=12)], **ALONE)
    with mock.patch.object(encoder, "mean_state", wraps=encoder.mean_state) as spy:
        fit.fit(X, y, z, clusters=np.arange(600) % 300).predict(X)
        fit.fit(X, y, z, clusters=np.arange(600) % 300)
    assert (
        sum(len(call.args[1]["input_ids"]) for call in spy.call_args_list) == X.note.nunique() + 5
    )
    assert sum("has 10 texts that are too long" in note for note in fit.warnings_) == 1
    assert holds_the_truth(fit)


def test_fine_tuning_trains_only_the_last_layers_of_a_copy(data, folder):
    X, y, z = data
    model = transformers.AutoModel.from_pretrained(folder)
    before = {name: each.clone() for name, each in model.state_dict().items()}
    text = learners.Text("note", model, fine_tune=1, max_steps=80, batch_size=16)
    fit = BRSDR(outcome_learners=[text], **QUICK | {"folds": 2}).fit(X, y, z)
    losses = fit.learner_table().loss["treated"]
    assert list(losses.index[:2]) == ["Fine-tuned text", "Text"]
    assert losses["Fine-tuned text"] < 0.9 * y[z == 1].var()
    tuned = fit._fit.learned.outcome.fitted["Fine-tuned text"].predictors[0].network
    after = tuned.members[0][0][0].module.model.state_dict()
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed and all(name.startswith("encoder.layer.1.") for name in changed)
    assert all(torch.equal(before[name], each) for name, each in model.state_dict().items())
    assert np.isfinite(fit.predict(X[:3])).all()


def test_a_function_embeds_and_a_study_runs():
    def counts(texts):
        return [[text.count(word) for word in WORDS] for text in texts]

    method = BRSDR(
        outcome_learners=[learners.Text("note", counts)], representation=False, draws=100
    )
    estimates = simulate(notes, 300, 3, [method], 0).estimates
    assert (estimates.estimate - 1).abs().max() < 0.3


def test_the_command_line_reads_text(data, tmp_path, capsys):
    X, y, z = data
    X.assign(y=y, z=z).to_csv(tmp_path / "notes.csv", index=False)
    flags = "--outcome y --treatment z --text note --covariates age --folds 3 --seed 0 --json"
    outputs = ["--report", str(tmp_path / "r.html"), "--effects", str(tmp_path / "e.csv")]
    assert not main(["fit", str(tmp_path / "notes.csv"), *flags.split(), *outputs])
    document = json.loads(capsys.readouterr().out)
    assert document["covariates"] == ["age", "note"]
    assert document["effects"]["ate"]["mean"] == pytest.approx(1, abs=0.25)
    assert "the text of note" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (learners.Text("nots"), None, "'nots'.*'note'"),
        (learners.Text(["note"]), None, "name of one column"),
        (learners.Text("note"), "", "holds no text at all"),
        (learners.Text("note"), b"late", "row 0 holds bytes"),
        (learners.Text("note"), "a" * 1_000_001, "the limit is 1,000,000"),
        (learners.Text("note"), "...", "could be fitted.*hold no words"),
        (learners.Text("note", fine_tune=1), None, "needs a Hugging Face encoder"),
        (learners.Text("note", "/no/such/folder"), None, "could not be loaded"),
        (learners.Text("note", lambda texts: [1.0]), None, "a row of finite numbers"),
    ],
    ids=range(9),
)
def test_a_text_that_would_go_unread_stops_the_fit(data, text, column, message):
    X, y, z = data
    X = X if column is None else X.assign(note=pd.Series([column] * 300, dtype=object))
    with pytest.raises(ValueError, match=message):
        BRSDR(outcome_learners=[text, learners.GLM()], **QUICK).fit(X, y, z)
