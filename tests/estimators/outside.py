"""Two questions from outside the package, one for each way to ask for what is learned."""

from torch_brs.estimators.question import QuestionEstimator
from torch_brs.questions import Mean, Question, Regression, Score, aipw


class NetOfCost(Question):
    """The effect, less that on the hours at their price."""

    meanings = {"net": "effect less its cost"}  # noqa: RUF012

    def __init__(self, price):
        self.price = price

    def nuisances(self):
        return super().nuisances() | {"hours": Mean("hours")}

    def scores(self, data, fitted):
        return {column: aipw(data, fitted, column) for column in ("outcome", "hours")}

    def estimands(self, means):
        net = means["outcome"] - self.price * means["hours"]
        return {"net": net[..., 1] - net[..., 0]}


class Net(QuestionEstimator):
    question = NetOfCost(price=0.01)


class PartiallyLinear(Question):
    """Robinson's regression of the outcome's residual on the treatment's."""

    meanings = {"coefficient": "coefficient of the treatment"}  # noqa: RUF012

    def learn(self, data):
        yield {
            "mu": Regression(data["outcome"]),
            "propensity": Regression(data["treated"], "propensity"),
        }

    def scores(self, data, fitted):
        outcome = data["outcome"] - data["mu"]
        treatment = data["treated"].double() - data["propensity"]
        return {"slope": Score.of(outcome * treatment, over=treatment.square())}

    def estimands(self, means):
        return {"coefficient": means["slope"][..., 0]}


class Robinson(QuestionEstimator):
    question = PartiallyLinear()
