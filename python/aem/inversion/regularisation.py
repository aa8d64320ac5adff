"""The model norm Φm (Brodie 2015, section 5), shared by all methods.

Φm is a weighted sum of terms: each group's distance from its reference, and the vertical roughness.
A function of `_rows` returns a term as a matrix, (..., row, layer), such that the term is the sum
of the squares of its product with the model. Its `thickness` is from `weighting_thickness`.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from aem._arrays import Floats, Integers
from aem.inversion.options import Regularisation
from aem.inversion.parameters import CHARGEABLE
from aem.inversion.problem import Problem

# The default weights, which were chosen by trial.
_SMOOTHNESS, _FLATNESS = 30.0, 100.0  # on curvature and slope, over the mean thickness squared
_PHASE_FLATNESS = 20.0  # on the changes in phase from layer to layer, over its std
_BROADBAND_SMOOTHNESS = 10.0  # 1 / σ_v²

# The broadband covariance of Christensen (2016) is a sum of exponentials.
_ORDER, _FACTOR, _LONGEST = 0.1, 0.1, 1e7  # ν, k and L_N (m)
AMPLITUDES = _FACTOR ** (_ORDER * np.arange(10.0))
LENGTHS = 0.65 * _LONGEST * _FACTOR ** np.arange(10.0)  # 6,500 km down to 6.5 mm


def layer_covariance(thickness: Floats) -> Floats:
    """Return the covariance between the averages over layers, (..., layer, layer), for σ = 1."""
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
    """Return R such that R'R is the inverse of the covariance about a free mean, so that R 1 = 0.

    `thickness` is (sounding, layer). If all are alike, one matrix serves.
    """
    if (thickness == thickness[:1]).all():
        thickness = thickness[:1]
    rows = np.linalg.inv(np.linalg.cholesky(layer_covariance(thickness)))
    ones = rows.sum(axis=-1, keepdims=True)
    ones /= np.linalg.norm(ones, axis=-2, keepdims=True)
    return np.asarray(rows - ones @ (np.swapaxes(ones, -1, -2) @ rows))


def weighting_thickness(thickness: Floats) -> Floats:
    """Add a thickness for the halfspace, which continues the layers' growth (Eq. 19)."""
    if thickness.shape[-1] == 0:
        return np.ones((*thickness.shape[:-1], 1))
    last = thickness[..., -1:]
    halfspace = last if thickness.shape[-1] == 1 else last**2 / thickness[..., -2:-1]
    return np.concatenate([thickness, halfspace], axis=-1)


def _share(thickness: Floats) -> Floats:
    """Return each layer's thickness over the mean: s of Eq. 27."""
    return np.asarray(thickness / thickness.mean(axis=-1, keepdims=True))


def _mean_square(rows: Floats) -> Floats:
    return np.asarray(rows / np.sqrt(max(rows.shape[-2], 1)))


def _change_rows(layers: int) -> Floats:
    return _mean_square(np.diff(np.eye(layers), axis=0))


def _roughness_rows(thickness: Floats, options: Regularisation) -> Floats:
    """Return Eq. 24 for first derivatives, or Eq. 28 for second, in the options' form."""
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
        """Return the norm with the squares of one term's rows weighted, by (sounding, row).

        Norms other than the sum of squares are minimised by doing this at one model after another.
        """
        rows = {name: matrix[self.kind] for name, matrix in self.rows.items()}
        rows[term] *= np.sqrt(weights)[..., None]
        alphas = {name: alpha[self.kind] for name, alpha in self.weights.items()}
        own = np.arange(len(self.kind))
        return ModelNorm(self.reference, own, self.diagonal[self.kind], rows, self.groups, alphas)

    def __call__(self, model: Floats, soundings: Integers) -> tuple[Floats, Floats]:
        """Return Φm, and half its gradient."""
        change, slope = model - self.reference[soundings], self.slope[soundings]
        gradient = apply_each(self.hessians, self.kind[soundings], change) + slope
        return np.sum(change * (gradient + slope), axis=1) + self.level[soundings], gradient

    def terms(self, model: Floats) -> dict[str, Floats]:
        """Return each term of Φm, times its α, for every sounding."""
        squares = self.diagonal[self.kind] * (model - self.reference) ** 2
        terms = {name: squares[:, group].sum(axis=1) for name, group in self.groups.items()}
        for name, rows in self.rows.items():
            values = apply_each(rows, self.kind, model[:, self._layers(name)])
            terms[name] = np.sum(values**2, axis=1)
        return {name: terms[name] for name in self.weights}


def apply_each(matrices: Floats, kind: Integers, vectors: Floats) -> Floats:
    """Multiply each vector by its kind's matrix, singly: one product would round by the block."""
    own = matrices if len(matrices) == 1 else matrices[kind]
    return np.asarray(np.matmul(own, vectors[..., None])[..., 0])


def step_norm(problem: Problem, options: Regularisation) -> ModelNorm:
    """Return the norm with the squared changes between layers in place of roughness and slope.

    The blocky and the sharp norm reweight this term, "flatness". A step costs as much at any depth.
    """
    smooth = model_norm(problem, replace(options, smoothness=0, flatness=None))
    weight = np.full(len(smooth.diagonal), _FLATNESS)
    if options.flatness:
        thickness = weighting_thickness(problem.group("thickness")[: len(weight)])
        weight[:] = options.flatness / _spacing_squared(thickness, options)
    steps = np.sqrt(weight)[:, None, None] * _change_rows(problem.parameters.layers)
    rows, weights = smooth.rows | {"flatness": steps}, smooth.weights | {"flatness": weight}
    return ModelNorm(smooth.reference, smooth.kind, smooth.diagonal, rows, smooth.groups, weights)


def _spacing_squared(thickness: Floats, options: Regularisation) -> Floats | float:
    return 1.0 if options.form == "plain" else thickness.mean(axis=1) ** 2


def model_norm(problem: Problem, options: Regularisation) -> ModelNorm:
    """Return Φm. Thicknesses that are solved for enter its weights at their reference values."""
    groups, thickness, std = problem.parameters.groups, problem.group("thickness"), problem.std
    kind = np.arange(len(problem))
    if (thickness == thickness[:1]).all() and (std == std[:1]).all():
        thickness, std, kind = thickness[:1], std[:1], np.zeros_like(kind)
    thickness, is_fixed = weighting_thickness(thickness), "thickness" not in groups

    # The distances from the reference: Eq. 16, 20 and 22.
    diagonal, weights, rows = 1 / std**2, {}, {}
    for name, group in groups.items():
        weight = 1.0 if name in CHARGEABLE else float(getattr(options, name))
        weights[name] = np.full(len(std), weight)
        diagonal[:, group] *= weight / (group.stop - group.start)
    if "phase" in groups and is_fixed:
        weights["phase_flatness"] = np.full(len(std), _PHASE_FLATNESS)
        changes = np.sqrt(_PHASE_FLATNESS) * _change_rows(problem.parameters.layers)
        rows["phase_flatness"] = changes / std[:, groups["phase"].start, None, None]
    if "conductivity" in groups:
        if options.form in (None, "weighted", "weighted-reference"):
            diagonal[:, groups["conductivity"]] *= _share(thickness)
        for name, (alpha, unweighted) in _vertical_terms(thickness, options, is_fixed).items():
            weights[name] = np.full(len(std), alpha, dtype=float)
            rows[name] = np.sqrt(weights[name])[:, None, None] * unweighted
    return ModelNorm(problem.reference, kind, diagonal, rows, groups, weights)


def _vertical_terms(
    thickness: Floats, options: Regularisation, is_fixed: bool
) -> dict[str, tuple[Floats | float, Floats]]:
    """Return the weight α and the rows of each term that compares the layers' conductivities."""
    smoothness: Floats | float = options.smoothness or 0.0
    if options.smoothness is None and is_fixed:
        usual = _SMOOTHNESS * _spacing_squared(thickness, options)
        smoothness = _BROADBAND_SMOOTHNESS if options.vertical == "von-karman" else usual
    layers = thickness.shape[-1]
    less_the_others = _mean_square((layers * np.eye(layers) - 1) / max(layers - 1, 1))
    terms = {
        "smoothness": (smoothness, _roughness_rows(thickness, options)),
        "similarity": (options.similarity, less_the_others),
    }
    if options.flatness or (options.is_flattened_by_default and is_fixed):
        slope = _roughness_rows(thickness, Regularisation(derivative=1, form=options.form))
        terms["flatness"] = options.flatness or _FLATNESS * thickness.mean(axis=1) ** 2, slope
    return terms
