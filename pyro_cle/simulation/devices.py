"""Refusing a device that cannot run a simulation, before any work is done."""

from typing import Any

import torch


def usable_device(device: Any, what: str = "device") -> torch.device:
    """`device` as torch names it. A number is that GPU. `what` is the setting, for the message."""
    refusal, remedy = f"{what} {device!r} cannot be used", "Choose 'cpu'."
    is_number = isinstance(device, int) and not isinstance(device, bool)
    try:
        found = torch.device("cuda", device) if is_number else torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{refusal}: give 'cpu', 'cuda' or one such as 'cuda:1'.") from error
    if found.type == "mps":
        raise ValueError(f"{refusal}: Apple's GPUs have no float64, which a fit needs. {remedy}")
    if found.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"{refusal}: torch finds no GPU. {remedy}")
    try:
        torch.ones(1, dtype=torch.float64, device=found).exp().cpu()
    # Each of torch's backends has its own way of being absent.
    except Exception as error:
        reason = str(error).partition("\n")[0][:120].rstrip(".")
        raise ValueError(f"{refusal} here ({reason}). {remedy}") from error
    return found
