"""Figures, the targets that they are held to, and the table that shows both."""

import math
from collections.abc import Generator
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    higher_is_better: bool = False
    # The worst acceptable ratio to the best peer, and the worst acceptable value.
    ratio: float | None = None
    limit: float | None = None

    def target(self) -> str:
        bounds = [f"{bound:g}{unit}" for bound, unit in ((self.ratio, " x"), (self.limit, "")) if bound is not None]
        return " and ".join(("at least " if self.higher_is_better else "at most ") + bound for bound in bounds)


Figures = dict[Figure, float]
# A measurement that yields wherever the other servers should have their turn. A machine's speed drifts, so rounds that
# are compared must lie close together.
Rounds = Generator[None, None, Figures]


def number(value: float | None) -> str:
    return "" if value is None else f"{value:.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


class Table:
    """The first server is judged against the best of the others."""

    def __init__(self, servers: list[str]) -> None:
        self.servers = servers
        self.rows: dict[Figure, dict[str, float]] = {}

    def add(self, server: str, figures: Figures) -> None:
        for figure, value in figures.items():
            self.rows.setdefault(figure, {})[server] = value

    def ratio(self, figure: Figure) -> float | None:
        ours = self.rows[figure].get(self.servers[0])
        peers = [value for server, value in self.rows[figure].items() if server != self.servers[0]]
        if ours is None or not peers:
            return None
        best = max(peers) if figure.higher_is_better else min(peers)
        if best <= 0:
            return 1 if ours <= best else math.inf
        return ours / best

    def is_met(self, figure: Figure) -> bool | None:
        """None where there is no target, or nothing to judge it by."""
        pairs = ((self.ratio(figure), figure.ratio), (self.rows[figure].get(self.servers[0]), figure.limit))
        verdicts = [
            value >= bound if figure.higher_is_better else value <= bound
            for value, bound in pairs
            if value is not None and bound is not None
        ]
        return all(verdicts) if verdicts else None

    def misses(self) -> int:
        return sum(self.is_met(figure) is False for figure in self.rows)

    def as_json(self) -> dict[str, dict[str, float]]:
        return {figure.name: values for figure, values in self.rows.items()}

    def as_markdown(self) -> str:
        lines = [["Figure", *self.servers, "To best peer", "Target", "Met"]]
        for figure, values in self.rows.items():
            verdict = {True: "yes", False: "NO", None: ""}[self.is_met(figure)]
            numbers = [*map(values.get, self.servers), self.ratio(figure)]
            lines.append([figure.name, *map(number, numbers), figure.target(), verdict])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
