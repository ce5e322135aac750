"""Federates LoRA adapters of distilgpt2 on a CPU, and prints the held-out loss.

Usage: pip install torch transformers peft && python -m simulations.examples.lora

The clients share out the help texts that come with Python. Two attackers of seven send their change
to B reversed, and ten times as large.
"""

from pydoc_data.topics import topics
from typing import Any

import torch
from peft import LoraConfig, get_peft_model, get_peft_model_state_dict, set_peft_model_state_dict
from transformers import AutoModelForCausalLM, AutoTokenizer

import fedrobust as fr

NAME = "distilbert/distilgpt2"
CLIENTS, ATTACKERS, ROUNDS, STEPS, TOKENS = 7, 2, 4, 2, 64


def passages() -> Any:
    text = " ".join(" ".join(topics.values()).split())[:200_000]
    tokens = torch.tensor(AutoTokenizer.from_pretrained(NAME)(text, verbose=False).input_ids)
    rows = tokens[: len(tokens) // TOKENS * TOKENS].view(-1, TOKENS)
    return rows[torch.randperm(len(rows))]


def adapter_of(model: Any) -> dict[str, Any]:
    return {key: value.clone() for key, value in get_peft_model_state_dict(model).items()}


def trained(model: Any, adapter: dict[str, Any], rows: Any) -> dict[str, Any]:
    set_peft_model_state_dict(model, adapter)
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr=5e-3)
    for batch in rows.chunk(STEPS):
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
    return adapter_of(model)


def federate(model: Any, adapter: dict[str, Any], rows: Any, rule: str, attackers: int) -> Any:
    aggregator = fr.Aggregator(adapter, byzantine=ATTACKERS, rule=rule, low_rank=True, seed=0)
    for shares in rows[: ROUNDS * CLIENTS * STEPS].view(ROUNDS, CLIENTS, STEPS, TOKENS):
        for client, share in enumerate(shares):
            sent = trained(model, adapter, share)
            if client < attackers:
                sent |= {
                    k: old - 10 * (sent[k] - old) for k, old in adapter.items() if "lora_B" in k
                }
            aggregator.submit(client, sent)
        adapter = aggregator.close_round().value
    return adapter


def main() -> None:
    torch.manual_seed(0)
    config = LoraConfig(r=4, lora_alpha=4, target_modules=["c_attn"], fan_in_fan_out=True)
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(NAME), config).eval()
    start, rows = adapter_of(model), passages()

    def held_out_loss(adapter: dict[str, Any]) -> str:
        set_peft_model_state_dict(model, adapter)
        with torch.no_grad():
            return f"{model(rows[-24:], labels=rows[-24:]).loss:.3f}"

    print(
        f"Before training: {held_out_loss(start)}\n| rule | no attackers | {ATTACKERS} attackers |"
    )
    for rule in ("mean", "filter"):
        losses = (held_out_loss(federate(model, start, rows, rule, n)) for n in (0, ATTACKERS))
        print(f"| {rule} | {' | '.join(losses)} |", flush=True)


if __name__ == "__main__":
    main()
