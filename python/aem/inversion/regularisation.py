"""The model norm Φm (Brodie 2015, section 5), shared by all methods.

Each function gives a term's rows, (..., row, layer), scaled so that the term is the sum of their
squares. `thickness` is (..., layer), from `weighting_thickness`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from aem._arrays import Floats, Integers
from aem.inversion.options import Regularisation
from aem.inversion.parameters import CHARGEABLE
from aem.inversion.problem import Problem

_ORDER, _FACTOR, _LONGEST = 0.1, 0.1, 1e7  # ν, k and L_N (m)
AMPLITUDES = _FACTOR ** (_ORDER * np.arange(10.0))
LENGTHS = 0.65 * _LONGEST * _FACTOR ** np.arange(10.0)  # 6,500 km down to 6.5 mm


def layer_covariance(thickness: Floats) -> Floats:
    """For σ = 1, between the averages over layers: (..., layer, layer) from (..., layer)."""
    bottom = np.cumsum(thickness, axis=-1)
    gap = np.maximum((bottom - thickness)[..., None, :] - bottom[..., None], 0)
    gap += np.swapaxes(gap, -1, -2)
    total, own = np.zeros(gap.shape), np.zeros(thickness.shape)
    for amplitude, length in zip(AMPLITUDES, LENGTHS, strict=True):
        ratio = thickness / length
        mean = -np.expm1(-ratio) / ratio
        total += amplitude * mean[..., None] * mean[..., None, :] * np.exp(-gap / length)
        own += amplitude * np.where(ratio < 1e-5, 1 - ratio / 3, 2 * (1 - mean) / ratio)
    diagonal = np.arange(thickness.shape[-1])
    total[..., diagonal, diagonal] = own
    return total


def whitening_rows(thickness: Floats) -> Floats:
    """R such that R'R is the inverse of the covariance about a free mean, so that R 1 = 0.

    `thickness` is (sounding, layer). If all are alike, one matrix serves.
    """
    if (thickness == thickness[:1]).all():
        thickness = thickness[:1]
    rows = np.linalg.inv(np.linalg.cholesky(layer_covariance(thickness)))
    ones = rows.sum(axis=-1, keepdims=True)
    ones /= np.linalg.norm(ones, axis=-2, keepdims=True)
    return np.asarray(rows - ones @ (np.swapaxes(ones, -1, -2) @ rows))


# The default weight on roughness, over the square of the mean layer thickness.
_SMOOTHNESS = 30.0
_FLATNESS = 100.0  # and that on the slope
_PHASE_FLATNESS = 20.0  # on the changes in phase from layer to layer, over its std
_BROADBAND_SMOOTHNESS = 10.0  # 1 / σ_v², which needs no such factor


def weighting_thickness(thickness: Floats) -> Floats:
    """Thicknesses with one more for the halfspace, which continues their growth (Eq. 19)."""
    if thickness.shape[-1] == 0:
        return np.ones((*thickness.shape[:-1], 1))
    last = thickness[..., -1:]
    halfspace = last if thickness.shape[-1] == 1 else last**2 / thickness[..., -2:-1]
    return np.concatenate([thickness, halfspace], axis=-1)


def _share(thickness: Floats) -> Floats:
    """s of Eq. 27."""
    return np.asarray(thickness / thickness.mean(axis=-1, keepdims=True))


def _mean_square(rows: Floats) -> Floats:
    return np.asarray(rows / np.sqrt(max(rows.shape[-2], 1)))


def roughness_rows(thickness: Floats, options: Regularisation) -> Floats:
    """Eq. 24 for first derivatives, Eq. 28 for second; or their other forms."""
    if options.vertical == "von-karman":
        return _mean_square(whitening_rows(thickness))
    weighted = options.form in (None, "weighted")
    difference = np.diff(np.eye(thickness.shape[-1]), axis=0)
    spacing = np.ones(thickness.shape) if options.form == "plain" else thickness
    slope = difference / ((spacing[..., 1:] + spacing[..., :-1]) / 2)[..., None]
    weight = np.sqrt(_share(thickness) if weighted else np.ones(thickness.shape))[..., None]
    if options.derivative == 1 or len(difference) == 0:
        return _mean_square(weight[..., 1:, :] * slope)
    rows = weight[..., 1:-1, :] * np.diff(slope, axis=-2)
    if weighted and options.flat_ends:
        top = difference[:1] * weight[..., :1, :] / thickness[..., :1, None]
        bottom = difference[-1:] * weight[..., -2:-1, :] / thickness[..., -1:, None]
        rows = np.concatenate([top, rows, bottom], axis=-2)
    return _mean_square(rows)


def similarity_rows(layers: int) -> Floats:
    """Each layer minus the mean of the others."""
    return _mean_square((layers * np.eye(layers) - 1) / max(layers - 1, 1))


@dataclass(frozen=True, eq=False)
class ModelNorm:
    """Φm(m) = e' R e + 2 c' e + Φm(reference), where e = m - reference.

    Soundings that share their layering, uncertainties and weights are of one kind, and share one R.
    """

    reference: Floats  # (sounding, parameter)
    kind: Integers  # (sounding,)
    diagonal: Floats  # the reference terms' part of R, (kind, parameter)
    rows: dict[str, Floats]  # the other terms, on one group's layers: (kind, row, layer)
    groups: dict[str, slice]
    weights: dict[str, Floats]  # α of every term in use, (kind,)
    hessians: Floats = field(init=False)  # R, (kind, parameter, parameter)
    slope: Floats = field(init=False)  # c, (sounding, parameter)
    level: Floats = field(init=False)  # (sounding,)

    def __post_init__(self) -> None:
        kinds, size = self.diagonal.shape
        hessians, slope = np.zeros((kinds, size, size)), np.zeros(self.reference.shape)
        for name, rows in self.rows.items():
            layers, square = self._layers(name), rows.transpose(0, 2, 1) @ rows
            hessians[:, layers, layers] += square
            slope[:, layers] += apply_each(square, self.kind, self.reference[:, layers])
        hessians[:, range(size), range(size)] += self.diagonal
        level = np.sum(slope * self.reference, axis=1)
        vars(self).update(hessians=hessians, slope=slope, level=level)

    def _layers(self, term: str) -> slice:
        return self.groups["phase" if term == "phase_flatness" else "conductivity"]

    def reweighted(self, term: str, weights: Floats) -> "ModelNorm":
        """With the square of each of a term's rows multiplied by a weight, (sounding, row).

        Norms other than the sum of squares are minimised by doing this at one model after another.
        """
        rows = {name: one[self.kind] for name, one in self.rows.items()}
        rows[term] *= np.sqrt(weights)[..., None]
        alphas = {name: one[self.kind] for name, one in self.weights.items()}
        own = np.arange(len(self.kind))
        return ModelNorm(self.reference, own, self.diagonal[self.kind], rows, self.groups, alphas)

    def __call__(self, model: Floats, soundings: Integers) -> tuple[Floats, Floats]:
        """Φm, and half its gradient."""
        change, slope = model - self.reference[soundings], self.slope[soundings]
        gradient = apply_each(self.hessians, self.kind[soundings], change) + slope
        return np.sum(change * (gradient + slope), axis=1) + self.level[soundings], gradient

    def terms(self, model: Floats) -> dict[str, Floats]:
        """Each term of Φm with its α, for every sounding."""
        squares = self.diagonal[self.kind] * (model - self.reference) ** 2
        found = {name: squares[:, group].sum(axis=1) for name, group in self.groups.items()}
        for name, rows in self.rows.items():
            found[name] = np.sum(
                apply_each(rows, self.kind, model[:, self._layers(name)]) ** 2, axis=1
            )
        return {name: found[name] for name in self.weights}


def apply_each(matrices: Floats, kind: Integers, vectors: Floats) -> Floats:
    """One product a sounding: a single matrix product would round differently by block."""
    return np.asarray(
        np.matmul(matrices if len(matrices) == 1 else matrices[kind], vectors[..., None])[..., 0]
    )


def step_norm(problem: Problem, options: Regularisation) -> ModelNorm:
    """With the squared changes between layers in place of the roughness and the slope.

    The blocky and the sharp norm reweight this term, "flatness". A step costs as much at any depth.
    """
    smooth = model_norm(problem, replace(options, smoothness=0, flatness=None))
    weight = np.full(len(smooth.diagonal), _FLATNESS)
    if options.flatness:
        thickness = weighting_thickness(problem.group("thickness")[: len(weight)])
        weight[:] = options.flatness / (
            1 if options.form == "plain" else thickness.mean(axis=1) ** 2
        )
    steps = _mean_square(np.diff(np.eye(problem.parameters.layers), axis=0))
    rows = smooth.rows | {"flatness": np.sqrt(weight)[:, None, None] * steps}
    weights = smooth.weights | {"flatness": weight}
    return ModelNorm(smooth.reference, smooth.kind, smooth.diagonal, rows, smooth.groups, weights)


def model_norm(problem: Problem, options: Regularisation) -> ModelNorm:
    """Solved thicknesses enter the weights at their reference values."""
    parameters, groups = problem.parameters, problem.parameters.groups
    thickness, std = problem.group("thickness"), problem.std
    kind = np.arange(len(problem))
    if (thickness == thickness[:1]).all() and (std == std[:1]).all():
        thickness, std, kind = thickness[:1], std[:1], np.zeros_like(kind)
    thickness = weighting_thickness(thickness)

    # Eq. 16, 20 and 22.
    diagonal, weights = 1 / std**2, {}
    for name, group in groups.items():
        weight = 1.0 if name in CHARGEABLE else float(getattr(options, name))
        weights[name] = np.full(len(std), weight)
        diagonal[:, group] *= weight / (group.stop - group.start)
    rows = {}
    if "phase" in groups and "thickness" not in groups:
        weights["phase_flatness"] = np.full(len(std), _PHASE_FLATNESS)
        change = _mean_square(np.diff(np.eye(parameters.layers), axis=0))
        rows["phase_flatness"] = (
            np.sqrt(_PHASE_FLATNESS) * change / std[:, groups["phase"].start, None, None]
        )
    if "conductivity" in groups:
        layers = groups["conductivity"]
        if options.form in (None, "weighted", "weighted-reference"):
            diagonal[:, layers] *= _share(thickness)
        natural = _SMOOTHNESS * (1 if options.form == "plain" else thickness.mean(axis=1) ** 2)
        if options.vertical == "von-karman":
            natural = _BROADBAND_SMOOTHNESS
        smoothness = (
            natural * ("thickness" not in groups)
            if options.smoothness is None
            else options.smoothness
        )
        terms = {
            "smoothness": (smoothness, roughness_rows(thickness, options)),
            "similarity": (options.similarity, similarity_rows(parameters.layers)),
        }
        if options.flatness or (options.is_flattened_by_default and "thickness" not in groups):
            slope = roughness_rows(thickness, Regularisation(derivative=1, form=options.form))
            terms["flatness"] = options.flatness or _FLATNESS * thickness.mean(axis=1) ** 2, slope
        for name, (weight, unweighted) in terms.items():
            weights[name] = np.full(len(std), weight, dtype=float)
            rows[name] = np.sqrt(weights[name])[:, None, None] * unweighted
    return ModelNorm(problem.reference, kind, diagonal, rows, groups, weights)
