"""The filter is written once, against `base.Machine`. These compile it, or run it in torch."""
