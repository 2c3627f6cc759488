"""What the controller's model expects of the coming interval, for the step's report."""

from typing import Any

import numpy as np

from controllers.formulation.grid_forecast import GridForecast
from controllers.mpc.report import remaining_violation
from controllers.mpc.state_estimation.choice import ChosenEstimator
from grid_models.arrays import Complexes


def expect(
    grid_forecast: GridForecast, device_kva: Complexes, estimator: ChosenEstimator, notices: dict[str, str]
) -> dict[str, Any]:
    """What the model expects of the interval, with the set-points and with idle devices."""
    background_kva = grid_forecast.background_kva[:, [0, 0]]
    flow = grid_forecast.network.solve(background_kva, np.column_stack([device_kva, np.zeros_like(device_kva)]))
    vm_pu, loading = estimator.corrected(flow)
    vm_pu = vm_pu[grid_forecast.network.supplied]
    loading = np.fmax.reduce(loading, axis=0, initial=0.0)
    low = vm_pu.min(axis=0)
    high = vm_pu.max(axis=0)
    if not flow.converged[1]:
        notices["base-load"] = "The base load alone has no power flow solution."
    elif any(grid_forecast.operating_limits.broken(low[1], high[1], loading[1])):
        notices["base-load"] = (
            f"The base load alone breaks a limit: voltages from {low[1]:.4f} to {high[1]:.4f} pu, "
            f"loading up to {loading[1]:.1f} %."
        )
    elif grid_forecast.operating_limits.too_unbalanced(unbalance := abs(flow.unbalance[:, 1]).max(initial=0.0)):
        notices["base-load"] = f"The base load alone breaks a limit: a voltage unbalance of {unbalance:.2f} %."
    planned = loading[0] if flow.converged[0] else np.nan
    expected = {"planned_vm_min_pu": low[0], "planned_vm_max_pu": high[0], "planned_loading_percent": planned}
    return expected | remaining_violation(grid_forecast, low[0], high[0], planned, device_kva.real.sum())
