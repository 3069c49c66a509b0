"""The networks that read the benchmark's pictures and tokens, written as a user would."""

import torch
from torch import Tensor, nn

from network_designs import PRETRAINING, digits


def pooling() -> nn.Module:
    """Local patterns, each at its strongest wherever it lies."""
    layers = nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(6), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 1))


def _digit_features() -> nn.Sequential:
    first = nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.ReLU()
    second = nn.Conv2d(16, 16, 3, stride=2), nn.ReLU()
    return nn.Sequential(
        *first, *second, nn.Flatten(), nn.Dropout(0.1), nn.Linear(64, 32), nn.ReLU()
    )


def convolutional() -> nn.Module:
    return nn.Sequential(_digit_features(), nn.Linear(32, 1))


def pretrained() -> nn.Module:
    """A head on a frozen classifier of digits, which has seen none of a data set's pictures."""
    pictures, values = (torch.tensor(part[:PRETRAINING]) for part in digits())
    pictures = pictures.float().unsqueeze(1)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        classifier = nn.Sequential(_digit_features(), nn.Linear(32, 10))
        optimizer = torch.optim.AdamW(classifier.parameters(), 0.01, weight_decay=0.1)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=1500)
        for rows in torch.randint(PRETRAINING, (1500, 64)):
            smudged = pictures[rows] + 0.2 * torch.randn_like(pictures[rows])
            optimizer.zero_grad()
            nn.functional.cross_entropy(classifier(smudged), values[rows]).backward()
            optimizer.step()
            schedule.step()
        return nn.Sequential(classifier.requires_grad_(False), nn.Softmax(1), nn.Linear(10, 1))


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(8, 8)
        self.gru = nn.GRU(8, 16, batch_first=True)
        self.head = nn.Linear(16, 1)

    def forward(self, tokens: Tensor) -> Tensor:
        states, _ = self.gru(self.embedding(tokens))
        return self.head(states[:, -1])
