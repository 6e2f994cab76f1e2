"""The figures that have a target relative to the peers, as a bar chart in SVG."""

from html import escape

from .report import Table, number

LABELS, BARS, VALUES, ROW, TOP = 340, 400, 50, 18, 62
MET, MISSED = "#2b7a9b", "#c8553d"


def draw(table: Table) -> str:
    """Every bar is a cost, so a rate is drawn as the time for one operation."""
    bars = []
    for figure in table.rows:
        if figure.ratio is not None and (ratio := table.ratio(figure)):
            power = -1 if figure.higher_is_better else 1
            name = figure.name.replace("thousands a second", "time").removesuffix(", µs").removesuffix(", ms")
            bars.append((name, ratio**power, figure.ratio**power, MET if table.is_met(figure) else MISSED))
    longest = min(2, max([1.1, *(cost for _, cost, _, _ in bars)]))
    width, height = LABELS + BARS + VALUES, TOP + ROW * len(bars) + 10

    def x(cost: float) -> int:
        return LABELS + round(min(cost, longest) / longest * BARS)

    def text(left: int, top: int, anchor: str, words: str) -> str:
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}">{escape(words)}</text>'

    title = f"What {table.servers[0]} costs, as a share of the best of {', '.join(table.servers[1:])}"
    shapes = [
        f'<rect width="{width}" height="{height}" fill="white"/>',
        f'<g font-weight="bold" font-size="14">{text(width // 2, 20, "middle", title)}</g>',
        text(width // 2, 37, "middle", "Shorter is better. A black mark is the target; a red bar misses it."),
        text(x(1), TOP - 6, "middle", "best peer"),
        f'<path d="M{x(1)} {TOP - 2}V{height - 8}" stroke="#999"/>',
    ]
    for row, (name, cost, target, colour) in enumerate(bars):
        top = TOP + row * ROW
        shapes += [
            text(LABELS - 8, top + 12, "end", name),
            f'<rect x="{LABELS}" y="{top + 2}" width="{x(cost) - LABELS}" height="12" fill="{colour}"/>',
            f'<path d="M{x(target)} {top + 1}v14" stroke="black" stroke-width="2"/>',
            text(width - 10, top + 12, "end", number(cost)),
        ]
    size = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([opening, *shapes, "</svg>\n"])
