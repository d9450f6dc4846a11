"""A plan's words on zones: which kind of coin wins, and how to draw the design's schedule."""

import math
from collections.abc import Sequence

from dml4ssi.design.spans import Span, parse_span
from dml4ssi.design.zones.zone_map import ZoneMap
from dml4ssi.planning.assessment import MOST_WARNED, Candidate, coin_phrase, eligible_among


def coins_compared(best: Candidate, candidates: Sequence[Candidate]) -> str:
    """What the best design detects, beside the best of each other kind of coin for as long."""
    winner = coin_phrase(best)
    by_coin: dict[str, list[Candidate]] = {}
    for candidate in candidates:
        if candidate.duration == best.duration and candidate.detectable_effect is not None:
            by_coin.setdefault(coin_phrase(candidate), []).append(candidate)
    rivals = [_rival(designs) for coin, designs in by_coin.items() if coin != winner]

    text = f"{winner.capitalize()} wins"
    if rivals:
        text += (
            f": allowing for spillover, it detects {best.detectable_effect:.3g}, against "
            + "; ".join(rivals)
        )
    if best.coin == "city":
        return f"{text}. It also holds however far the spillover goes."
    return f"{text}."


def _rival(designs: Sequence[Candidate]) -> str:
    """The most precise of one kind of coin's designs, and why it is ruled out, if it is."""
    design = min(eligible_among(designs) or designs, key=lambda c: c.detectable_effect or math.inf)
    text = f"{design.detectable_effect:.3g} with {coin_phrase(design)}"
    if not design.valid:
        return f"{text} (too many false positives)"
    return f"{text} (too many warnings)" if (design.warned or 0) >= MOST_WARNED else text


def how_to_draw(best: Candidate, probability: float, zone_map: ZoneMap, too_short: bool) -> str:
    """The call of `schedule`, with "..." for what is the caller's to fill in."""
    # A schedule holds whole blocks, and whole strata.
    step = parse_span("block", best.balance or best.block)
    steps = math.ceil(parse_span("duration", best.duration).size / step.size)
    duration = "..." if too_short else f'"{Span(steps * step.size, step.clock)}"'
    arguments = {"block": f'"{best.block}"', "duration": duration}
    if step.clock:
        arguments["start"] = "..."
    if zone_map.links is None or zone_map.links.shape[0] > len(zone_map.zones):
        arguments["markets"] = "..."  # since the map does not list just the history's zones
    if zone_map.links is not None:
        arguments["neighbors"] = "..."
    if best.coin != "zone":
        arguments["groups"] = "..." if best.coin == "listed group" else str(best.groups)
    if best.balance:
        arguments["balance"] = f'"{best.balance}"'
    if best.flip:
        arguments["flip"] = f'"{best.flip}"'
    if probability != 0.5:
        arguments["probability"] = f"{probability:g}"
    call = ", ".join(f"{name}={value}" for name, value in arguments.items())
    return f"Draw it with schedule({call}), or the same flags of dml4ssi schedule."
