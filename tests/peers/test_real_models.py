"""Pretrained models' own state dicts, and PyTorch's other kinds of state."""

import numpy as np
import pytest
import torch
from transformers import AutoModel, AutoModelForCausalLM

import fedrobust as fr


def copied(model):
    return {key: value.clone() for key, value in model.state_dict().items()}


@pytest.mark.parametrize("as_list", [False, True], ids=["state dict", "bare list"])
def test_resnets_running_variances_hide_no_reversed_update(as_list):
    torch.manual_seed(0)
    model = AutoModel.from_pretrained("microsoft/resnet-50").train()
    start, trained, updates = copied(model), dict(model.named_parameters()), []
    for client in range(7):
        model.load_state_dict(start)
        model.zero_grad()
        model(torch.randn(4, 3, 64, 64)).pooler_output.square().mean().backward()
        torch.optim.SGD(model.parameters(), lr=1e-3 if client else 0.02, maximize=not client).step()
        updates.append(copied(model))
    quiet = min((k for k in start if "running_var" in k), key=lambda k: start[k].min())
    updates[1][quiet][start[quiet].argmin()] = -1
    sent = [[leaf.numpy() for leaf in u.values()] for u in updates] if as_list else updates
    result = fr.aggregate(sent, byzantine=2)
    value = dict(zip(start, result.value, strict=True)) if as_list else result.value
    assert result.weights[0] < 0.001
    assert value[quiet].min() >= 0
    assert all(value[key].shape == start[key].shape for key in trained)


def test_distilgpt2_keeps_its_tied_and_its_frozen_weights():
    torch.manual_seed(0)
    state = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").state_dict()
    tied, updates = ("transformer.wte.weight", "lm_head.weight"), []
    for _ in range(3):
        words = state[tied[0]] + 1e-3 * torch.randn_like(state[tied[0]])
        updates.append(state | dict.fromkeys(tied, words))
    updates[0][tied[1]] = updates[0][tied[1]] + 1e-5
    result = fr.aggregate(updates, byzantine=1)
    assert result.weights[0] > 0.1
    assert torch.equal(*map(result.value.get, tied))
    assert [key for key in state if not torch.equal(result.value[key], state[key])] == [*tied]


def test_adam_goes_on_from_the_aggregate_of_its_states():
    model, states = torch.nn.Linear(3, 2), []
    for scale in (1, 2, 3):
        optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
        model.zero_grad()
        model(torch.full((1, 3), float(scale))).sum().backward()
        optimizer.step()
        states.append(optimizer.state_dict())
    value = fr.aggregate(states, byzantine=0).value
    assert repr(value["param_groups"]) == repr(states[0]["param_groups"])
    optimizer.load_state_dict(value)
    optimizer.step()
    assert optimizer.state[model.weight]["exp_avg"] == pytest.approx(np.full((2, 3), 0.48))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", ["to_sparse", "to_sparse_csr", "cfloat", "bfloat16"])
def test_tensors_keep_their_form(form):
    updates = [
        {"w": getattr(level * torch.eye(3), form)(), "mask": torch.tensor([0, -np.inf]).bfloat16()}
        for level in (1, 3)
    ]
    value = fr.aggregate(updates, byzantine=0).value
    assert (value["w"].layout, value["w"].dtype) == (updates[0]["w"].layout, updates[0]["w"].dtype)
    assert torch.equal(value["w"].to_dense(), 2 * updates[0]["w"].to_dense())
    assert torch.equal(value["mask"], updates[0]["mask"])
