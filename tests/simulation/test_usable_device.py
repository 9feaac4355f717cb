import pytest
import torch

from pyro_cle.simulation.devices import usable_device


@pytest.mark.parametrize(
    ("device", "reason"),
    [
        ("mps", "float64"),
        (0, "no GPU"),
        ("cuda:1", "no GPU"),
        ("meta", "here"),
        ("hpu", "here"),
        ("gpu", "give 'cpu'"),
        (-1, "give 'cpu'"),
        (0.5, "give 'cpu'"),
    ],
)
def test_a_device_that_cannot_serve_is_named(monkeypatch, device, reason):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match=f"fit.device {device!r} cannot be used.*{reason}"):
        usable_device(device, "fit.device")


def test_the_cpu_serves():
    assert usable_device("cpu") == usable_device(torch.device("cpu")) == torch.device("cpu")
