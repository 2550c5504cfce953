"""The list that ``ambibench methods`` prints."""

from ambibench.acoustics.format import DEFAULT_FORMAT, MAX_ORDER
from ambibench.encoders.protocol import declared_latency, unsupported_reason
from ambibench.encoders.registry import ORACLE, find_method, registered
from ambibench.errors import AmbibenchError
from ambibench.scoring.columns import method_order

_ORACLE_TEXT = "No encoder: the best fixed matrix, fitted to the target. For `score` only."


def method_overview() -> str:
    """A line for each method: its name, orders, sample rates, declared latency and description."""
    rows = [[name, *_facts(name)] for name in sorted({*registered(), ORACLE}, key=method_order)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _facts(name: str) -> list[str]:
    """A method's orders, rates, latency and description."""
    if name == ORACLE:
        return [_orders(MAX_ORDER), "any rate", "not causal", _ORACLE_TEXT]
    try:
        encoder = find_method(name).load()
    except AmbibenchError as error:
        return ["", "", "", " ".join(str(error).split())]
    rate, point = DEFAULT_FORMAT.sample_rate, registered()[name]
    highest = sum(not unsupported_reason(encoder, order, rate) for order in range(1, MAX_ORDER + 1))
    is_causal = getattr(encoder, "causal", None)
    latency = f"latency {1000 * declared_latency(encoder):.3g} ms"
    return [
        _orders(highest),
        f"{rate / 1000:g} kHz" if unsupported_reason(encoder, 1, 2 * rate) else "any rate",
        "not causal" if is_causal is False else latency if is_causal else "latency unknown",
        (point.load().__doc__ or point.value).strip().partition("\n")[0],
    ]


def _orders(highest: int) -> str:
    return f"orders 1-{highest}" if highest > 1 else "order 1"
