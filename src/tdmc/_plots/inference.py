"""The figures of a fit and of a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdmc._plots.figure import grid_figure
from tdmc._plots.filters import MOST_PANELS, draw_simulations
from tdmc._types import Array


def _figure(rows: int, drawn: Sequence[Any] | None, data: Any) -> tuple[Any, Any]:
    """Pairs of panels, above the data among simulations if any could be drawn."""
    first = drawn[0].observations if drawn else None
    width = 0 if first is None else min(np.size(data[0]), first[0, 0].size, 3)
    figure, pairs, wide = grid_figure(rows, width)
    if drawn and width:
        draw_simulations(wide, drawn[0], np.concatenate([d.observations for d in drawn]), data)
    return figure, pairs


def fit_figure(result: Any, drawn: Sequence[Any] | None, data: Any) -> Any:
    labels = sorted(result.free, key=lambda label: label not in result.profiles)[:MOST_PANELS]
    figure, pairs = _figure(1 + len(labels), drawn, data)
    top = result.log_likelihood.value
    for trace in result.traces:
        shortfall = np.where(trace[:, 0] > -1e99, top - trace[:, 0], np.nan)
        pairs[0][0].plot(np.maximum(shortfall, 0))
        for label, (left, _) in zip(labels, pairs[1:], strict=True):
            left.plot(trace[:, 1 + result.free.index(label)])
    pairs[0][0].set(ylabel="below the maximum", yscale="symlog", title="Each start's climb")
    pairs[0][1].axis("off")
    pairs[0][1].text(0, 0.5, f"Log-likelihood {result.log_likelihood:.2f}", fontsize="large")
    pairs[-1][0].set_xlabel("round")
    for label, (left, right) in zip(labels, pairs[1:], strict=True):
        left.set_ylabel(label, parse_math=False)
        if (profile := result.profiles.get(label)) is None:
            right.axis("off")
            continue
        right.plot(profile.values, profile.log_likelihoods - top, "k.")
        right.plot(profile.curve[:, 0], profile.curve[:, 1] - top)
        right.axvspan(*np.clip(profile.interval(0.95), *profile.values[[0, -1]]), alpha=0.15)
        right.set(ylim=(-7, 1), ylabel="profile")
        right.set_xlabel(label, parse_math=False)
        if profile.values[0] > 0 and profile.values[-1] > 30 * profile.values[0]:
            right.set_xscale("log")
            right.tick_params(axis="x", which="minor", labelbottom=False)
        right.axvline(result._by_label()[label], color="0.4", linewidth=0.8)
    return figure


def posterior_figure(
    numbers: Mapping[str, tuple[Array, float, float]], drawn: Sequence[Any], data: Any
) -> Any:
    figure, pairs = _figure(min(len(numbers), MOST_PANELS), drawn, data)
    for (label, (chains, r_hat, size)), (left, right) in zip(numbers.items(), pairs, strict=False):
        edges = np.histogram_bin_edges(chains, 30)
        for chain in chains if chains.size else ():
            left.plot(chain, linewidth=0.5, alpha=0.8)
            right.hist(chain, edges, density=True, histtype="step")
        left.set_ylabel(label, parse_math=False)
        right.set_xlabel(label, parse_math=False)
        right.set_title(f"R-hat {r_hat:.3f}, effective size {size:.0f}", fontsize="small")
        right.set_yticks([])
    pairs[-1][0].set_xlabel("draw")
    if len(numbers) > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {len(numbers)} parameters")
    return figure
