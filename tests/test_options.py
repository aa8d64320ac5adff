"""Options that are made in Python are checked as a job's are."""

import dataclasses
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import aem

CLASSES = [
    kind
    for module in (aem, aem.products, aem.volume)
    for kind in (getattr(module, name) for name in module.__all__)
    if hasattr(kind, "__pydantic_config__")
]


@pytest.mark.parametrize(
    ("kind", "option", "value", "words"),
    [
        (aem.Processing, "cull", "false", "True or False"),
        (aem.Processing, "cull", 2, "True or False"),
        (aem.Processing, "stack", [20, "a"], "a list in which each is a number"),
        (aem.Processing, "edits", 3, "a path"),
        (aem.Processing, "max_monitor", "high", "a number, or 'auto'"),
        (aem.Solver, "max_iterations", 2.5, "a whole number"),
        (aem.Solver, "max_iterations", np.inf, "a whole number"),
        (aem.Solver, "target_misfit", True, "a number"),
        (aem.Solver, "target_misfit", None, "a number"),
        (aem.Solver, "target_misfit", [1, 2], "a number"),
        (aem.Regularisation, "smoothness", "a", "a number"),
        (aem.Regularisation, "derivative", 3, "1 or 2"),
        (aem.AllAtOnce, "petsc_options", [1], "a list in which each is text"),
        (aem.MonteCarlo, "max_layers", "20", "a whole number"),
    ],
)
def test_a_value_of_the_wrong_type_is_refused_by_name(kind, option, value, words):
    with pytest.raises(aem.InputError, match=f"{option} is .*; give .*{words}"):
        kind(**{option: value})


@pytest.mark.parametrize("kind", CLASSES)
def test_no_option_takes_just_anything(kind):
    for field in dataclasses.fields(kind):
        with pytest.raises(aem.InputError, match=field.name):
            kind(**{field.name: object()})


def test_numpys_values_are_taken_as_pythons_own():
    solver = aem.Solver(
        max_iterations=np.int32(7), target_misfit=np.float32(0.5), short_cuts=np.False_
    )
    assert solver == aem.Solver(max_iterations=7.0, target_misfit=0.5, short_cuts=False)
    assert json.loads(json.dumps(vars(solver)))["short_cuts"] is False
    assert aem.Processing(stack=np.array([20, 100])).stack == [20, 100]
    assert aem.Processing(edits="edits.csv").edits == "edits.csv"
    assert aem.Processing(infrastructure=(Path("a"), "b")).infrastructure == (Path("a"), "b")


def test_a_switch_that_is_given_as_text_is_refused(project):
    job = project.toml()
    survey, result = aem.read_survey(job), aem.run(job)
    before = project.result.read_bytes()
    for name, call in {
        "overwrite": partial(aem.run, job),
        "process": partial(aem.read_survey, job),
        "covariance": partial(aem.invert, survey, conductivity=aem.Prior(0.01)),
        "coincident": partial(dataclasses.replace, survey.observations[0].system),
        "butterworth": partial(aem.LowPassFilter, 3e5),
        "mask_doi": partial(aem.products.depth_slices, result, [0, 10]),
        "resistivity": partial(aem.products.plot_section, result),
    }.items():
        with pytest.raises(aem.InputError, match=f"{name} is 'false'; give True or False"):
            call(**{name: "false"})
    assert project.result.read_bytes() == before


def test_an_argument_of_the_wrong_kind_is_refused(project):
    survey = aem.read_survey(project.toml())
    invert = partial(aem.invert, survey, conductivity=aem.Prior(0.01))
    for call in (
        partial(invert, thickness=None),
        partial(invert, geometry=survey.geometry),
        partial(invert, threads="2"),
        partial(invert, solver={"norm": "l1"}),
        partial(aem.process, survey, aem.Processing),
        partial(aem.process, [survey], aem.Processing()),
        partial(aem.run, survey),
        partial(aem.read_survey, project.data, [survey.observations[0].system]),
        partial(aem.read_survey, [project.data]),
    ):
        with pytest.raises(aem.InputError):
            call()
