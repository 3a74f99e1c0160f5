"""Decides whether to look for negative curvature at a stationary point, and finds the way out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._models.curvature import Curvature
from .._models.model import Model
from .._models.quadratic import Quadratic
from .._models.recycling import is_definite
from .._models.state import NumericalTrouble, Point
from .._steps.negative_curvature import find_escape
from .._steps.step import Step, StepMethod
from .run_state import RunState
from .stopping import SMALL
from .subproblems import Subproblems

_SHORT = 0.01


class SaddleSearch:
    def __init__(
        self, model: Model, subproblems: Subproblems, second_order: bool | None, dense: bool
    ) -> None:
        self._model, self._subproblems = model, subproblems
        self._second_order, self._dense = second_order, dense

    def watch(self, point: Point, curvature: Curvature) -> None:
        """Have a small problem's products kept, since they may spare most of the search."""
        backend = self._model.backend
        on_host = backend.device == "cpu" and not backend.distributed
        if on_host and self._is_small() and curvature is point.cache.get("curvature"):
            curvature.record = []

    def note_step(self, curvature: Curvature, step: Step, state: RunState) -> None:
        """Products stay valid over a step that is a tiny part of the way come."""
        matrices = self._model.memory.matrices
        state.path_length += step.length
        earlier: Any = matrices.pop("recent_products", [])
        if curvature.record and step.length <= _SHORT * state.path_length:
            recent = [*curvature.record, *earlier]
            matrices["recent_products"] = np.array(recent[: len(curvature.record) * 2])

    def forget(self) -> None:
        self._model.memory.matrices.pop("recent_products", None)

    def escape(self, point: Point, state: RunState) -> tuple[Quadratic, StepMethod] | None:
        """A step method that leaves ``point``, with ``state.radius`` set to suit it; or None."""
        if not self._is_wanted(point, state):
            return None
        model, subproblems = self._model, self._subproblems
        hessian = model.hessian(point)
        dense = self._dense or (hessian.is_dense and model.backend.size <= 10 * SMALL)
        try:
            known = model.memory.matrices.get("recent_products")
            if dense:
                hessian.matrix()
            elif known is not None and is_definite(hessian, known):
                return None
            radius = state.first_radius
            problem = subproblems.build(point, hessian, state, radius, 0.5, gradient_counts=False)
            problem = replace(problem, operator=None, first_product=None)
            if model.box is not None:
                movable = model.box.movable_mask(model.backend, point.x, point.gradient)
                problem.metric = problem.metric.masked(movable)
            # Beside a curved valley of minimisers, B has an eigenvalue of about −‖g‖ / ‖x‖.
            explained = 10 * problem.gradient_norm * problem.length_unit
            explained = explained / problem.position if problem.position else math.inf
            method = find_escape(problem, dense, explained if point.grad_norm else 0.0)
        except NumericalTrouble:
            # The gradient test holds, and B need not exist at a minimiser.
            return None
        if method is None:
            return None
        # Go far enough for f to show the decrease.
        unit = method.step(1.0).in_users_units(problem)
        visible = 1e-3 * abs(point.value) / -unit.curvature if unit.curvature < 0 else 0.0
        radius = max(state.first_radius, unit.length * math.sqrt(visible))
        state.radius = min(radius, subproblems.max_radius)
        return problem, method

    def _is_wanted(self, point: Point, state: RunState) -> bool:
        model = self._model
        if self._second_order is False or (model.is_fit and point.value == 0):
            return False
        if not state.accepted:
            state.began_stationary = True
        return bool(
            self._second_order or state.began_stationary or model.seeks_root or self._is_small()
        )

    def _is_small(self) -> bool:
        """Whether the search is made by default. A sum of squares has no Hessian to hand."""
        return self._model.backend.global_size <= SMALL and not self._model.is_fit
