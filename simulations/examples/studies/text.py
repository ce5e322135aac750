"""The parts of text.toml. The task is to tell which part of Python a docstring comes from."""

import ast
import sysconfig
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModel, AutoTokenizer

from fedrobust.lab import LocalRound

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
PACKAGES = ("asyncio", "email", "logging", "unittest")
TOKENS = 20


def docstrings() -> Any:
    texts: list[str] = []
    labels: list[str] = []
    for package in PACKAGES:
        for file in sorted(Path(sysconfig.get_path("stdlib"), package).glob("*.py")):
            nodes = ast.walk(ast.parse(file.read_bytes()))
            own = [ast.get_docstring(node) for node in nodes if isinstance(node, ast.FunctionDef)]
            texts += filter(None, own)
        labels += [package] * (len(texts) - len(labels))
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    ids = tokenizer(texts, padding="max_length", truncation=True, max_length=TOKENS).input_ids
    return ids, labels


class Classifier(torch.nn.Module):
    """Only the last layer's attention and the head are trained, so only they are sent."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.encoder = AutoModel.from_pretrained(MODEL, add_pooling_layer=False).requires_grad_(
            False
        )
        self.encoder.encoder.layer[-1].attention.requires_grad_(True)
        self.head = torch.nn.Linear(self.encoder.config.hidden_size, classes)

    def forward(self, ids: Any) -> Any:
        is_token = ids != 0
        states = self.encoder(ids, attention_mask=is_token).last_hidden_state
        return self.head((states * is_token[..., None]).sum(1) / is_token.sum(1, keepdim=True))


def network(_tokens: int, classes: int) -> Any:
    return Classifier(classes)


def train(module: Any, local: LocalRound) -> None:
    """Each client keeps Adam's moments from round to round."""
    if "optimizer" not in local.state:
        trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
        local.state["optimizer"] = torch.optim.Adam(trained, local.learning_rate)
    optimizer = local.state["optimizer"]
    for ids, labels in local.batches:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(module(ids), labels).backward()
        optimizer.step()
