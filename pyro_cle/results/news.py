"""An update in words: how the estimates moved, and how surprising the new data were."""

from typing import Any, NamedTuple

from pyro_cle.results.file import stored_json
from pyro_cle.results.summary import summarize

#: In earlier sds. New data that the model expects seldom move an estimate further.
_FAR = 3.0
#: That any of the new data is as far out as the farthest, if the model is right.
_RARE = 0.01


class Move(NamedTuple):
    name: str
    #: Each has `sd`, `q05`, `q50` and `q95`.
    before: dict[str, float]
    after: dict[str, float]

    @property
    def shift(self) -> float:
        """Of the median, in earlier sds."""
        gap = self.after["q50"] - self.before["q50"]
        return gap / self.before["sd"] if self.before["sd"] else 0.0

    @property
    def width(self) -> float:
        """Of the 90% interval, over the earlier one."""
        before, after = (row["q95"] - row["q05"] for row in (self.before, self.after))
        return after / before if before else 1.0


class News(NamedTuple):
    moves: list[Move]
    #: One a new datum, as `results.update` lists them.
    rows: list[dict[str, Any]]
    sentences: list[str]


def news_of(idata: Any) -> News | None:
    """None unless the fit began from an earlier result."""
    if not (update := stored_json(idata, "update", None)):
        return None
    now: Any = summarize(idata).to_dict("index")
    then = update["estimates"]
    moves = [Move(name, then[name], row) for name, row in now.items() if name in then]
    sentences = _of_data(update) if "num_new" in update else []
    if moves:
        most = max(moves, key=lambda move: abs(move.shift))
        sentences.append(
            f"The estimate of {most.name} moved most, {'up' if most.shift > 0 else 'down'} by "
            f"{abs(most.shift):.1f} of its earlier sd."
            + " That is more than the earlier fit allowed for."
            * (abs(most.shift) > _FAR)
        )
    return News(moves, update.get("rows", []), sentences)


def _of_data(update: dict[str, Any]) -> list[str]:
    count, rows = update["num_new"], update.get("rows", [])
    found = [f"New measurements: {count}."]
    if rows:
        found = [
            f"New measurements: {count}, with {update['num_outside']} outside the 90% interval "
            "that the earlier estimates predicted. One in ten is usual."
        ]
        worst = min(rows, key=lambda row: (row["chance"], -abs(row["observed"] - row["median"])))
        # The draws cannot show a chance below their floor, but they can show a gulf.
        gulf = abs(worst["observed"] - worst["median"]) > 2 * (worst["q95"] - worst["q05"])
        if (worst["is_beyond"] and gulf) or count * worst["chance"] < _RARE:
            where = f" in {worst['series']}" * bool(worst["series"])
            found.append(
                f"A surprise: {worst['column']}{where} was {worst['observed']:.6g} at "
                f"{worst['when']}, where {worst['q05']:.4g} to {worst['q95']:.4g} was expected. "
                "Check the value. If it is right, something may have changed that the model lacks."
            )
    if lost := update.get("num_lost"):
        found.append(f"The earlier estimates could not follow the data as far as {lost} of them.")
    if revised := update["num_revised"]:
        found.append(f"Earlier measurements that were revised or blanked: {revised}.")
    return found
