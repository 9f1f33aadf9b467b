"""A gradient step of LoRA on a language model, against AdamW's, and the forward passes that are no step.

Both take the same stream of texts of unlike lengths, in turns of a few stages. ReplayAdam draws its own batches, so
AdamW is then given those very batches. Times are the processor's, with the first stage and all checks included.
"""

import copy
import time
from collections import Counter
from pydoc_data.topics import topics

import torch
from peft import LoraConfig, get_peft_model
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config

import torch_cminimax as cm
from benchmarks._common import parser

MODEL = "distilbert/distilgpt2"
BATCH_SIZE = 4
STAGES_IN_A_TURN = 5


def collate(rows: list[list[int]]) -> dict[str, torch.Tensor]:
    labels = pad_sequence([torch.tensor(row) for row in rows], batch_first=True, padding_value=-100)
    return {"input_ids": labels.clamp(min=0), "attention_mask": (labels >= 0).long(), "labels": labels}


def model_and_rows(is_tiny: bool) -> tuple[torch.nn.Module, list[list[int]]]:
    texts = [
        " ".join(part.split()) for text in topics.values() for part in text.split("\n\n") if len(part) > 40
    ]
    if is_tiny:
        backbone = AutoModelForCausalLM.from_config(GPT2Config(n_embd=16, n_head=2, n_layer=1))
        rows = [list(text.encode())[: 8 + len(text) % 8] for text in texts]
    else:
        backbone = AutoModelForCausalLM.from_pretrained(MODEL)
        rows = AutoTokenizer.from_pretrained(MODEL)(texts, truncation=True, max_length=48)["input_ids"]
    return get_peft_model(backbone, LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True)).train(), rows


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--stages", type=int, default=40, help="each has one step")
    given = options.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    ours, rows = model_and_rows(given.tiny)
    theirs = copy.deepcopy(ours)
    passes = []
    drawn = []

    def loss_fn(batch: dict[str, torch.Tensor]) -> torch.Tensor:
        passes.append(batch)
        return ours(**batch).loss

    settings = {"lr": 1e-3, "weight_decay": 0.01}
    optimizer = cm.ReplayAdam(
        ours.parameters(), loss_fn, budget=1, batch_size=BATCH_SIZE, collate_fn=collate, seed=0, **settings
    )
    adamw = torch.optim.AdamW(theirs.parameters(), **settings)
    seconds: Counter[str] = Counter()
    turn = STAGES_IN_A_TURN * BATCH_SIZE
    for start in range(0, given.stages * BATCH_SIZE, turn):
        began = time.process_time()
        for first in range(start, start + turn, BATCH_SIZE):
            optimizer.observe(rows[first : first + BATCH_SIZE])
            optimizer.step()
            drawn.append(passes[-1])  # A stage ends with its one step.
        switched = time.process_time()
        for batch in drawn[-STAGES_IN_A_TURN:]:
            theirs(**batch).loss.backward()
            adamw.step()
            adamw.zero_grad()
        for name, spent in {"ours": switched - began, "AdamW": time.process_time() - switched}.items():
            seconds[name] += spent
            seconds[f"{name}, after the start"] += spent * bool(start)
    print(f"{len(drawn)} steps, and {len(passes) - len(drawn)} other forward passes")
    for part in ("", ", after the start"):
        print(f"Time over AdamW's{part}: {seconds['ours' + part] / seconds['AdamW' + part]:.2f}")


if __name__ == "__main__":
    main()
