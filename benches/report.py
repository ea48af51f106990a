"""Prints figures as Markdown tables, a row as soon as it is known, and remembers missed targets."""

from dataclasses import dataclass

missed: list[str] = []


class Table:
    def __init__(self, *titles: str) -> None:
        print()
        self.row(*titles)
        self.row(*["---"] * len(titles))

    def row(self, *cells: object) -> None:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


@dataclass
class Target:
    least: float | None = None
    most: float | None = None

    def verdict(self, name: str, figure: float) -> str:
        if self.least is not None:
            bound, met = f"≥ {self.least:g}", figure >= self.least
        elif self.most is not None:
            bound, met = f"≤ {self.most:g}", figure <= self.most
        else:
            return ""
        if not met:
            missed.append(name)
        return bound if met else f"{bound}, **missed**"


class Figures(Table):
    def __init__(self) -> None:
        super().__init__("Figure", "Measured", "Result", "Target")

    def add(self, name: str, measured: str, figure: float, **target: float) -> None:
        self.row(name, measured, number(figure), Target(**target).verdict(name, figure))

    def ratio(self, name: str, above: float, below: float, **target: float) -> None:
        self.add(name, f"{seconds(above)} / {seconds(below)}", above / below, **target)


def number(value: float) -> str:
    decimals = 0 if value >= 99.5 else 1 if value >= 9.95 else 2 if value >= 0.095 else 3
    return f"{value:,.{decimals}f}"


def seconds(value: float) -> str:
    return f"{number(value)} s" if value >= 1 else f"{number(1000 * value)} ms"


def size(count: float) -> str:
    return f"{number(count / 2**30)} GiB" if count >= 2**30 else f"{number(count / 2**20)} MiB"
