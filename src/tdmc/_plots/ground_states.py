"""The figure of a ground state."""

from typing import Any

import numpy as np

from tdmc._plots.figure import new_figure


def ground_state_figure(result: Any) -> Any:
    runs, names = result.by_step or (result,), list(result.observables)[:3]
    names = names if len(runs[0]._weights) else []
    figure, panels = new_figure(1, 1 + bool(result.by_step) + len(names))
    for run in runs:
        size = max(len(run.trace) // 400, 1)
        trace = run.trace[: len(run.trace) // size * size].reshape(-1, size).mean(axis=1)
        times = (np.arange(len(trace)) + 0.5) * size * run.dt
        (line,) = panels[0].plot(times, trace, linewidth=0.6, label=f"dt = {run.dt:g}")
        panels[0].axvline(run.equilibration, color=line.get_color(), linestyle=":")
    panels[0].set(xlabel="imaginary time (dotted: equilibrated)", ylabel="energy")
    for panel in panels:
        panel.locator_params("x", nbins=4)  # times and steps often have many digits
    panels[0].legend(fontsize="small")
    if result.by_step:
        points = np.transpose([(run.dt, run.energy.value, run.energy.stderr) for run in runs])
        steps, (powers, coefficients) = np.linspace(0, runs[-1].dt, 100), result._curve
        panels[1].plot(steps, steps[:, None] ** powers @ coefficients, color="0.6")
        panels[1].errorbar(*points, fmt="o", capsize=3)
        panels[1].errorbar(
            0, result.energy.value, result.energy.stderr, fmt="s", capsize=3, label="extrapolated"
        )
        panels[1].set(xlabel="dt", ylabel="energy")
        panels[1].ticklabel_format(useOffset=False)
        panels[1].legend(fontsize="small")
    for panel, name in zip(panels[::-1], names[::-1], strict=False):
        panel.plot(*result.density(name))
        panel.set_ylabel(r"density under $\psi^2$")
        panel.set_xlabel(name, parse_math=False)
    return figure


def variational_figure(result: Any) -> Any:
    figure, panels = new_figure(1, 2)
    energies, errors, variances = result.trace.T
    panels[0].errorbar(np.arange(len(energies)), energies, errors, fmt="o-", capsize=3)
    panels[0].set(xlabel="round (last: the final run)", ylabel="energy")
    panels[0].ticklabel_format(useOffset=False)
    panels[1].plot(variances, "o-")
    panels[1].set(xlabel="round", ylabel="variance", yscale="log" if variances.all() else "linear")
    return figure
