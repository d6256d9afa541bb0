"""The error bar of a calibration.

It is the sandwich H⁻¹ S H⁻¹ of the Hessian and the scatter of the gradient, which holds even where
readings depend on each other. All matrices here are taken along `Unknowns.axes`.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from femfg.arrays import Array
from femfg.inverse.agreement import Agreement, agreement
from femfg.inverse.calibration import Calibration
from femfg.inverse.empirical_bayes import Errors, whole
from femfg.inverse.jacobian import Jacobian
from femfg.inverse.parameter_errors import UNSEEN, ParameterErrors, probes
from femfg.inverse.priors.marginal_likelihood import invert
from femfg.inverse.priors.noise import noise_levels
from femfg.inverse.series import LinearizedSeries
from femfg.solvers.state import State


class Sandwich:
    def __init__(self, fit: Calibration, state: State, of_grids: Errors | None = None) -> None:
        """`of_grids` are the discretisation errors of the predictions."""
        self._fit, self._state, self._of_grids = fit, state, of_grids or {}
        unknowns, parts = fit.unknowns, LinearizedSeries(fit.series, state).parts
        self._jacobians = [Jacobian(part, unknowns) for part in parts]
        self._axes, self._precision = unknowns.axes, 1 / fit.smoothness.variances(fit.smoothing)
        self._hessians = [each.misfit.along(self._axes).hessian for each in self._jacobians]
        self._scatters = [self._axes.T @ each.scatter() @ self._axes for each in self._jacobians]
        #: Takes a change along the axes to one of the numbers that keeps to the conventions.
        self._to_numbers = self._axes
        for gauge in fit.series.levels.gauges(state):
            direction, level = unknowns.numbers(gauge.direction), unknowns.numbers(gauge.level)
            self._to_numbers = self._to_numbers - np.outer(direction, level @ self._to_numbers)

    def errors(self) -> ParameterErrors:
        hessian, prior = np.sum(self._hessians, axis=0), np.diag(self._precision)
        scatter = _at_least(np.sum(self._scatters, axis=0) + prior, hessian + prior)
        for part in self._of_grids.values():
            pull = (
                np.sum([jacobian.pull_back(part) for jacobian in self._jacobians], 0) @ self._axes
            )
            scatter += np.outer(pull, pull)
        response = self._to_numbers @ invert(hessian, self._precision)[0]
        covariance, units = response @ scatter @ response.T, self._fit.unknowns.units
        undetermined = [
            name
            for name, rows in probes(self._fit.series, self._state).items()
            if not np.trace(rows @ covariance @ rows.T) < UNSEEN**2
        ]
        return ParameterErrors(
            np.empty((0, len(units))), covariance * np.outer(units, units), undetermined
        )

    def agreement(self) -> Agreement:
        """Its misses are steps in x. Each experiment counts for as much as its scatter says."""
        fit, unknowns, experiments = self._fit, self._fit.unknowns, []
        covariance, _ = invert(np.sum(self._hessians, axis=0), self._precision)
        for experiment, jacobian, *both in zip(
            fit.series.experiments, self._jacobians, self._scatters, self._hessians, strict=True
        ):
            scatter, expected = (float(np.vdot(covariance, matrix)) for matrix in both)
            weight = min(1.0, expected / scatter) if scatter > 0 else 1.0
            noises = noise_levels(experiment.misfit.terms)
            misfits = [jacobian.quadratic(noise.terms).along(self._axes) for noise in noises]
            misfits = [
                replace(q, gradient=weight * q.gradient, hessian=weight * q.hessian)
                for q in misfits
            ]
            experiments.append(list(zip(noises, misfits, strict=True)))
        offset = (
            unknowns.numbers(fit.series.vector(self._state)) @ self._axes - fit.smoothness.centre
        )
        found = agreement(experiments, self._precision, offset, whole(self._of_grids))
        steps = [unknowns.join(np.empty(0), self._to_numbers @ miss) for miss in found.misses]
        return replace(found, misses=np.array(steps))


def _at_least(scatter: Array, hessian: Array) -> Array:
    """A scatter that a few batches show to be below the Hessian, in some direction, is chance."""
    scale = np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))
    floor = hessian / scale + 1e-13 * np.eye(len(scale))
    ratios, directions = scipy.linalg.eigh(scatter / scale, floor)
    duals = floor @ directions
    return scale * ((duals * ratios.clip(1)) @ duals.T)
