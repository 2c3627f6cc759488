"""What is systematically wrong with the model: the source's voltage, and the impedances."""

import numpy as np

from grid_models.arrays import Floats
from grid_models.power_flow import Network
from grid_models.state import State

SOURCE_DEVIATION_PU = 0.003
COMMON_DEVIATION = 0.15
LOCAL_DEVIATION = 0.04
"""Before any reading: of the source's voltage, and the relative ones of all impedances and of those on one path."""
MOST_ANCHORS = 48
FORGETS_IN_S = 30 * 86_400
GAIN_RANGE = (-0.8, 4.0)


class ModelError:
    """A true voltage is `v + source + gain * (v - idle)`, where the model gives `v`, and `idle` with nothing drawn.

    `mean` holds the source's error, and then the weights of the columns of `shapes` that add up to each bus's gain.
    """

    def __init__(self, network: Network, step_s: int) -> None:
        local = _path_shapes(network)
        self.shapes = np.column_stack([np.full(len(local), COMMON_DEVIATION), LOCAL_DEVIATION * local])
        self.mean = np.zeros(1 + self.shapes.shape[1])
        self._prior = np.diag(np.append(SOURCE_DEVIATION_PU**2, np.ones(self.shapes.shape[1])))
        self.covariance = self._prior.copy()
        self._forgotten = min(step_s / FORGETS_IN_S, 1.0)

    @property
    def source_pu(self) -> float:
        return float(self.mean[0])

    @property
    def gain(self) -> Floats:
        """`(buses,)`: the true impedance from the source over the model's, less one."""
        return np.clip(self.shapes @ self.mean[1:], *GAIN_RANGE)

    def slopes(self, rise_pu: Floats) -> Floats:
        """`(buses, parameters)`: of the true voltages, where the model's are `rise_pu` above the idle ones."""
        return np.column_stack([np.ones(len(rise_pu)), self.shapes * rise_pu[:, None]])

    def variance(self, rise_pu: Floats) -> Floats:
        """`(buses,)`: of those voltages, in pu squared."""
        slopes = self.slopes(rise_pu)
        return np.maximum(np.einsum("ij,ij->i", slopes @ self.covariance, slopes), 0.0)

    def age(self, drift_variance: float) -> None:
        """Let one step pass, in which the source's voltage wanders."""
        self.covariance = self.covariance + self._forgotten * (self._prior - self.covariance)
        self.covariance[0, 0] += drift_variance

    def state(self) -> State:
        return {"mean": self.mean, "covariance": self.covariance}

    def restore(self, state: State) -> None:
        self.mean = state["mean"]
        self.covariance = state["covariance"]


def _path_shapes(network: Network) -> Floats:
    """`(buses, shapes)`: rows of length one, which are the more alike the more of their path two buses share.

    A voltage's sensitivity to another bus's power is the impedance that they share, and so the covariance that
    independent errors of the branches give them. This is its Nystrom approximation from a few anchor buses.
    """
    count = len(network.buses)
    supplied = np.flatnonzero(network.supplied)
    anchors = supplied[np.linspace(0, len(supplied) - 1, min(len(supplied), MOST_ANCHORS)).astype(int)]
    idle = network.solve(np.zeros((count, 1), complex))
    if not idle.converged[0]:
        return np.zeros((count, 0))
    shared = -idle.sensitivities(0, np.arange(count), anchors, [], []).sum(axis=1)
    among = shared[:, anchors]
    sizes, directions = np.linalg.eigh((among + among.T) / 2)
    kept = sizes > 1e-6 * max(sizes.max(), 1e-30)
    shapes = shared.T @ (directions[:, kept] / np.sqrt(sizes[kept]))
    return shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-30)
