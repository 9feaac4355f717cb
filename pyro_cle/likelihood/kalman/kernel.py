"""The Kalman pass alone, with no guide and no particles."""

from dataclasses import dataclass, replace
from pathlib import Path

from pyro_cle.likelihood.filtering.routines import Routines
from pyro_cle.likelihood.filtering.workspace import Workspace
from pyro_cle.likelihood.kalman.forward import forward
from pyro_cle.likelihood.machines import algebra
from pyro_cle.likelihood.machines.base import Declared, Machine, Routine


@dataclass(frozen=True)
class KalmanPass:
    """It takes the arrays of the filter. With `scores`, it also gives each datum's `Met.rows`."""

    routines: Routines
    scores: bool = False

    written_in = (
        *(Path(__file__).parent / f"{name}.py" for name in ("kernel", "forward", "pieces")),
        *(Path(__file__).parent / f"{name}.py" for name in ("linearisation", "pseudo_observation")),
        *(Path(__file__).parents[1] / "filtering" / f"{name}.py" for name in ("workspace", "legs")),
    )
    counts = ("legs", "times", "segments", "predicts", "predicted")

    @classmethod
    def of(cls, routines: Routines, scores: bool = False) -> "KalmanPass":
        """Without the integrator's step, which it does not take."""
        bare = replace(routines, flow=Routine(None), probing=None, hazards=None)
        return cls(bare, scores)

    @property
    def local_room(self) -> int:
        routines = self.routines
        size = routines.num_states + routines.num_columns + 8
        return 16 * size**2 + 4 * len(routines.elimination.others)

    @property
    def declared(self) -> dict[str, Declared]:
        r = self.routines
        by_datum = Declared("output", ("predicted", r.num_columns, 2 if self.scores else 3))
        return {
            "legs": Declared("whole", ("legs", 5)),
            "clock": Declared("shared", ("legs", 4)),
            "tolerance": Declared("shared", (2, 2 * r.num_columns)),
            "rows": Declared("series", ("segments", r.row_size)),
            "data": Declared("series", ("times", r.datum_size)),
            "lane": Declared("input", (2,)),
            "start": Declared("input", (r.num_states,)),
            "numbers": Declared("input", (len(r.number_names),)),
            "approximate": Declared("output", (1,)),
            "scores" if self.scores else "predictions": by_datum,
        }

    def run(self, m: Machine) -> None:
        m.counts = {**m.counts, "keeps": 0}
        forward(Workspace(m, self.routines), 0, algebra.vector(m, [0.0]), self.scores)
