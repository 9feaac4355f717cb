import json
import warnings

import pytest

from pyro_cle import ABCSMCDC, FitWarning


@pytest.fixture(scope="session")
def fit():
    def run(simulator, prior, data, build=(), **options):
        """The result, whose `warnings` must be those that were raised."""
        sampler = ABCSMCDC(simulator, prior, **{"show_progress_bars": False, **dict(build)})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            idata = sampler(data, **{"num_particles": 300, "seed": 0, **options})
        raised = [str(warning.message) for warning in caught if warning.category is FitWarning]
        assert raised == json.loads(idata.attrs["warnings"])
        return idata

    return run
