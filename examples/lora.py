"""LoRA on a small language model, on a stream of texts of unlike lengths. Needs the extra `text`, and downloads 350 MB.

The texts are the paragraphs of Python's own help, topic by topic. Four lines differ from a script for AdamW, and each
has that script's line beside it.
"""

from pydoc_data.topics import topics

import torch
from peft import LoraConfig, get_peft_model
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer, DataCollatorForLanguageModeling

import torch_cminimax as cm  # New.

torch.manual_seed(0)
tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2", pad_token="<|endoftext|>")
backbone = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
model = get_peft_model(backbone, LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True))
collate = DataCollatorForLanguageModeling(tokenizer, mlm=False)

paragraphs = dict.fromkeys(" ".join(part.split()) for text in topics.values() for part in text.split("\n\n"))
texts = [tokenizer(text, truncation=True, max_length=48) for text in paragraphs if len(text) > 40][:100]
held_out = collate(texts[::5])
stream = [text for number, text in enumerate(texts) if number % 5]


def loss_fn(batch):
    return model(**batch).loss


def report(when):
    model.eval()
    with torch.no_grad():
        print(f"{when}: held-out loss {loss_fn(held_out):.3f}")
    model.train()


report("Before")
# optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
optimizer = cm.ReplayAdam(model.parameters(), loss_fn, lr=3e-3, budget=2, batch_size=4, collate_fn=collate)
for batch in DataLoader(stream, batch_size=4, collate_fn=list):  # collate_fn=collate
    optimizer.observe(batch)  # loss_fn(batch).backward()
    optimizer.step()
    optimizer.zero_grad()
report("After")
