"""Teaches the semantic encoder its generated pairs."""

import numpy as np
import torch

from safemind.command_filter.encoder import SemanticEncoder
from safemind.command_filter.pairs import Pairs, generate_pairs, pair_loss
from safemind.common.progress import Progress

_BATCH = 128


def pretrain_encoder(steps: int, seed: int) -> SemanticEncoder:
    torch.manual_seed(seed)
    encoder, pairs = SemanticEncoder(), generate_pairs(6 * steps, np.random.default_rng(seed))
    optimizer = torch.optim.AdamW(encoder.parameters(), 5e-3, weight_decay=0.03)
    progress = Progress("semantic encoder", steps)
    for done in range(steps):
        chosen = torch.randint(len(pairs.gains), (_BATCH,))
        batch = Pairs(*(part[chosen] for part in pairs))
        loss = pair_loss(encoder(batch.features, batch.text), batch)
        optimizer.param_groups[0]["lr"] = 5e-3 * (1 - done / steps)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        progress.advance(f"loss {loss.item():.4f}")
    progress.close()
    return encoder
