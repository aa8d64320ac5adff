"""What the keys of a job do, and what is said when they are wrong."""

import aseg_gdf2
import numpy as np
import pytest
import xarray

import aem
from helpers.projects import CON, command, replaced
from helpers.synthetic import BIRD, TEMPEST

CON_2016 = """Control Begin
  NumberOfSystems = 1
  EMSystem1 Begin
    SystemFile = tempest.stm
    UseXComponent = yes
    UseYComponent = no
    UseZComponent = yes
    InvertTotalField = yes
    ReconstructPrimaryFieldFromInputGeometry = yes
    EstimateNoiseFromModel = yes
    XMultiplicativeNoise = 1
    XAdditiveNoise = 0.005
    XComponentSecondary = Column 8
    ZMultiplicativeNoise = 1
    ZAdditiveNoise = 0.005
    ZComponentSecondary = -Column 23
  EMSystem1 End
  Earth Begin
    NumberOfLayers = 3
  Earth End
  Options Begin
    SolveConductivity = yes
    SolveThickness = yes
    SolveTXRX_DX = yes
    AlphaConductivity = 1
    AlphaThickness = 1
    AlphaGeometry = 1
    AlphaSmoothness = 0
    MinimumPhiD = 0.01
  Options End
  Input Begin
    DataFile = survey.dat
    Columns Begin
      LineNumber = Column 1
      Easting = Column 2
      SurveyNumber = 77
      TX_Height = Column 5
      TXRX_DX = -100
      TXRX_DZ = -52
      TotalFieldReconstruction Begin
        TXRX_DX = -111
      TotalFieldReconstruction End
      ReferenceModel Begin
        TXRX_DX = -108
        Conductivity = 0.03
        Thickness = 15 40
      ReferenceModel End
      StdDevReferenceModel Begin
        TXRX_DX = 2
        Conductivity = 2
        Thickness = 1
      StdDevReferenceModel End
    Columns End
  Input End
  Output Begin
    DataFile = inversion.output.asc
  Output End
Control End
"""
TOTAL = ("InvertPrimaryPlusSecondary = no", "InvertTotalField = yes `")


def test_a_control_file_gives_what_the_python_interface_gives(project):
    result, table = project.run(project.con()), aem.read_table(project.data)
    noise = {"x": aem.noise_model(table["EMX"], 0.005, 3), "z": table["ZNoise"]}
    data = aem.Observations(TEMPEST, {"x": table["EMX"], "z": -table["EMZ"]}, noise)
    expected = aem.invert(
        aem.Survey([data], aem.Geometry(**BIRD | {"tx_height": table["Height"]})),
        conductivity=aem.Prior(0.01, 1, 1e-5, 10),
        thickness=[6, 9, 12, 16, 22, 30, 45],
        regularisation=aem.Regularisation(smoothness=1e4),
    )
    for name in ("conductivity", "misfit", "predicted", "doi", "conductivity_uncertainty"):
        xarray.testing.assert_identical(result[name].variable, expected[name].variable)
    assert (result.format_version, result.aem_version, result.conductivity.units) == (
        1,
        aem.__version__,
        "S/m",
    )
    np.testing.assert_array_equal(
        [result[name] for name in ("line", "x", "y", "elevation", "Height")],
        [table[n] for n in ("Line", "Easting", "Northing", "DTM", "Height")],
    )


def test_the_table_has_ga_aems_fields(project):
    asked = "\n".join(
        f"{key} = yes"
        for key in (
            "ObservedData",
            "NoiseEstimates",
            "InterfaceElevations",
            "NegativeLayerBottomDepths",
            "ParameterUncertainty",
            "SaveI3Header",
        )
    )
    result = project.run(
        project.con(TOTAL, ("PredictedData = yes", f"PredictedData = yes\n{asked}"))
    )
    assert {path.suffix for path in project.result.parent.iterdir()} == {
        ".nc",
        ".dat",
        ".dfn",
        ".hdr",
        ".i3",
        ".log",
    }
    table = aem.read_table(project.result.with_suffix(".dat"))
    assert table.keys()[:7] == [
        "uniqueid",
        "Line",
        "Easting",
        "Northing",
        "DTM",
        "Height",
        "input_tx_height",
    ]
    assert "depth_top" not in table and "conductivity_sensitivity" not in table
    np.testing.assert_array_equal(table["thickness"][0], [6, 9, 12, 16, 22, 30, 45, 45])
    np.testing.assert_array_equal(
        table["depth_bottom_negative"][0], -np.cumsum(table["thickness"][0])
    )
    np.testing.assert_allclose(table["elevation_interface"][:, 1], project.fields["DTM"] - 6)
    np.testing.assert_allclose(table["observed_EMSystem_1_ZP"], -project.fields["ZP"], rtol=1e-6)
    np.testing.assert_allclose(table["noise_EMSystem_1_ZS"], project.fields["ZNoise"], rtol=1e-6)
    np.testing.assert_allclose(
        table["predicted_EMSystem_1_XS"] + table["predicted_EMSystem_1_XP"][:, None],
        result.predicted[:, :15],
        rtol=1e-6,
    )
    np.testing.assert_allclose(table["Phi_RefCon"] + table["Phi_VCsmth"], table["PhiM"], rtol=1e-6)
    frame = aseg_gdf2.read(str(project.result.with_suffix(".dfn"))).df()
    np.testing.assert_allclose(frame["PhiD"].astype(float), result.misfit, rtol=1e-6)


def test_a_converted_job_and_the_job_in_a_result_give_the_same_result(project):
    original = project.run(project.con(TOTAL))
    (project.folder / "elsewhere").mkdir()
    assert (
        command(
            "convert", project.folder / "job.con", project.folder / "elsewhere/job.toml"
        ).exit_code
        == 0
    )
    for job in (project.folder / "elsewhere/job.toml", project.file("stored.toml", original.job)):
        xarray.testing.assert_equal(project.run(job), original)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [(str.upper, "utf-16"), (lambda text: text.lower().replace("\n", "\r\n"), "utf-8-sig")],
)
def test_a_control_file_runs_alike_however_it_is_saved(project, change, encoding):
    expected = project.run(project.con())
    (project.folder / "job.con").write_bytes(change(CON).encode(encoding))
    xarray.testing.assert_equal(
        project.run(project.folder / "job.con").conductivity, expected.conductivity
    )


def test_the_2016_dialect_reconstructs_the_primary_and_solves_thickness_and_geometry(project):
    project.fly(3, txrx_dx=-111)
    (project.folder / "survey.hdr").unlink()
    result = project.run(project.file("old.con", CON_2016))
    np.testing.assert_allclose(result.observed_primary[:, 0], project.fields["XP"])
    np.testing.assert_allclose(result.inverted_txrx_dx, -111, atol=0.01)
    assert (result.misfit <= 0.01).all() and (result.input_txrx_dx == -100).all()
    assert np.isfinite(result.thickness_uncertainty[:, :2]).all()
    table = aem.read_table(project.folder / "inversion.output.asc")
    assert (table["LineNumber"][0], table["SurveyNumber"][0], result.line[0]) == (1010, 77, 1010)


def test_the_primary_is_reconstructed_at_the_geometry_where_it_was_removed(project):
    block = "TXRX_DX Begin\nSolve = no\nInput = -100\nRef = -90\nTFR = -108\nTXRX_DX End"
    job = project.con(
        (TOTAL[0], f"{TOTAL[1]}\nReconstructPrimaryFieldFromInputGeometry = 1"),
        ("TXRX_DX = -108", block),
        ("= 100", "= 0"),
    )
    result = project.run(job)
    np.testing.assert_allclose(result.observed_primary[:, -1], -project.fields["ZP"])
    assert (result.input_txrx_dx == -100).all()


def test_records_are_chosen_by_range_and_subsample(project):
    whole = project.run(project.con())
    part = project.run(
        project.con(("Subsample = 1", "Subsample = 3\nStartRecord = 2\nEndRecord = 8"))
    )
    xarray.testing.assert_equal(part, whole.isel(sounding=[1, 4, 7]))
    assert (
        project.run(project.con(("Subsample = 1", "StartRecord = 12\nEndRecord = inf"))).record
        == 11
    )


def test_values_take_a_sign_and_a_constant_and_may_vary_by_sounding(project):
    thickness = np.outer(np.linspace(1, 2, 12), [6, 9, 12, 16, 22, 30, 45])
    project.write(Half=np.linspace(0.02, 0.2, 12), Thick=thickness)
    scale = "ScaleFactor Begin\nSolve = yes\nRef = 1.1\nStd = 0.1\nScaleFactor End\nZComponent End"
    job = project.con(
        ("Ref = 0.01", "Ref = Half / 2"),
        ("Thickness = 6 9 12 16 22 30 45", "Thickness = Thick"),
        ("TXRX_DX = -108", "TXRX_DX = -Column 5 + 12"),
        ("ZComponent End", scale),
        ("MaximumIterations = 100", "MaximumIterations = 0\nErrorAddition = 0.5"),
    )
    result = project.run(job)
    np.testing.assert_allclose(
        result.conductivity, np.outer(project.fields["Half"] / 2, np.ones(8))
    )
    np.testing.assert_allclose(result.thickness[:, :-1], thickness)
    np.testing.assert_allclose(result.input_txrx_dx, 12 - project.fields["Height"])
    np.testing.assert_allclose(result.noise[:, 15:], project.fields["ZNoise"] + 0.5)
    assert (result.inverted_scale_factor_1_z == 1.1).all()


def test_a_short_toml_job_has_good_defaults(project):
    result = project.run(project.toml(("layers = 8\ndepth = 140\n", "")))
    assert result.sizes["layer"] == 30 and result.depth_top[0, -1] == pytest.approx(300)
    assert (result.misfit <= 1).all() and [
        path.name for path in project.result.parent.iterdir()
    ] == [project.result.name]


@pytest.mark.parametrize("ending", [".csv", ".nc", ".asc"])
def test_any_table_format_gives_the_same_result(project, ending):
    expected = project.run(project.toml())
    assert command("convert", project.data, project.folder / f"other{ending}").exit_code == 0
    xarray.testing.assert_equal(
        project.run(project.toml(("survey.dat", f"other{ending}"))), expected
    )


def test_a_gex_system_skips_the_removed_gates_and_brings_its_receiver_position(shared, project):
    gex = shared / "data/formats/gex/skytem.gex"
    z = aem.forward(
        aem.read_system(gex), aem.Earth(0.05), aem.Geometry(40, txrx_dx=-13.25, txrx_dz=2)
    ).secondary[2]
    project.write(EMZ=np.tile(np.r_[np.full(8, 7.0), -z], (12, 1)))
    job = project.toml(
        ('builtin = "tempest"', f"file = '{gex}'\nchannel = 1"),
        ('noise = "ZNoise"', "multiplicative_noise = 0.1"),
        ('"Height"\ntxrx_dx = -108\ntxrx_dz = -52', "40"),
        ("layers = 8\ndepth = 140", "layers = 1"),
    )
    np.testing.assert_allclose(project.run(job).conductivity, 0.05, rtol=2e-3)


def test_fields_that_share_a_name_with_ours_or_hold_text_pass_through(project):
    rows = [
        f"{row},{n},site {n}"
        for n, row in enumerate(project.data.read_text().replace(" ", ",").splitlines())
    ]
    names = [
        name if values.ndim == 1 else ",".join(f"{name}{i}" for i in range(15))
        for name, values in project.fields.items()
    ]
    project.file("t.csv", "\n".join([",".join([*names, "conductivity", "a/b"]), *rows]))
    result = project.run(
        project.toml(
            ('"survey.dat"', '"t.csv"\nkeep = ["conductivity", "a/b", "EMX"]'),
            more='[output]\ntable = "t.dat"',
        )
    )
    assert (
        result.conductivity.ndim == 2
        and result.input_conductivity[3] == 3
        and result.a_b[3] == "site 3"
    )
    table = aem.read_table(project.folder / "output/t.dat")
    assert (
        table["conductivity"].shape == (12, 8)
        and table["conductivity_input"][3] == 3
        and table["EMX"].shape == (12, 15)
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "MinimumPhiD",
            "MinimumPhi",
            "line 24: 'MinimumPhi' is not known in the Options block.*did you mean MinimumPhiD",
        ),
        (
            "GeometryReferenceModel",
            "GeometryRefModel",
            "line 29: .*did you mean 'GeometryReferenceModel'",
        ),
        (
            "GeometryReferenceModel 1",
            "LateralConductivity 1e3 Similarity",
            "line 29: LateralConductivity: this has no effect",
        ),
        ("PredictedData = yes", "Dump = yes", "Dump is not supported"),
        ("Subsample = 1", "Subsample 2", "line 22: 'Subsample 2' has no effect"),
    ],
)
def test_what_a_control_file_asks_in_vain_is_warned_of(project, old, new, words):
    with pytest.warns(aem.AemWarning, match=words):
        project.run(project.con((old, new)))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "Secondary = EMX",
            "Secondary = EMXX",
            ["job.con, line 10", "no field 'EMXX'", "did you mean 'EMX'"],
        ),
        ("      Secondary = EMX\n", "", ["line 5", "XComponent block has no Secondary"]),
        ("TX_Height", "TX_Hieght", ["Geometry block has no TX_Height", "TX_Hieght"]),
        (
            "Secondary = EMX",
            "Secondary = Height",
            ["line 10", "1 band but the system needs 15 windows"],
        ),
        ("Secondary = EMX", "Secondary = Column 50", ["line 10", "run past the 52 columns"]),
        ("AdditiveNoise = 0.005", "AdditiveNoise = 1 2 3", ["line 9", "3 numbers", "15 windows"]),
        ("AdditiveNoise = 0.005", "AdditiveNoise = -1", ["line 9", "negative"]),
        ("NumberOfLayers = 8", "NumberOfLayers = 9", ["line 50", "7 numbers", "8 upper layers"]),
        ("NumberOfLayers = 8", "NumberOfLayers = 100000000", ["line 48", "limits are 1 and 1000"]),
        ("Std = 1", "Std = 0", ["line 54", "positive"]),
        ("Min = 1e-5", "Min = 50", ["no sounding can be inverted", "bounds"]),
        ("Solve = yes", "Solve = no", ["job.con", "nothing to solve"]),
        ("Solve = yes", "Solve = perhaps", ["line 52", "yes, no"]),
        ("NormType = L2", "NormType = L3", ["line 23", "L1, L2"]),
        ("Subsample = 1", "Subsample = 0", ["line 22", "greater than or equal to 1"]),
        ("Subsample = 1", "StartRecord = 99", ["line 22", "records 1 to 12"]),
        ("Subsample = 1", "SoundingsPerBunch = 0", ["line 22", "greater than or equal to 1"]),
        ("survey.dat", "survy.dat", ["line 34", "no such file", "did you mean survey.dat"]),
        ("tempest.stm", "gone.stm", ["line 3", "no such file"]),
        ("output\\inversion.output.dat", "survey.txt", ["survey.hdr is an input"]),
    ],
)
def test_a_wrong_control_file_is_refused_with_its_place(project, old, new, words):
    outcome = command("invert", project.con((old, new)), "--overwrite")
    assert outcome.exit_code == 2 and all(word in outcome.output for word in words), outcome.output
    assert not project.result.parent.exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("layers", "layres", ["job.toml, line 20", "did you mean 'layers'"]),
        (
            "[earth]",
            "[solver]\nmax_iteration = 3\n[earth]",
            ["line 20", "did you mean 'max_iterations'"],
        ),
        ("[earth]", "[solver]\nnorm = 'l3'\n[earth]", ["line 20", "'l2', 'l1' or 'huber'"]),
        ("[earth]", "[regularisation]\nsmoothness = -1\n[earth]", ["line 20", "smoothness is -1"]),
        ('tx_height = "Height"\n', "", ["line 14", "[geometry] has no tx_height"]),
        ('"Height"', '{ value = "Height", sd = 2 }', ["line 15", "did you mean 'std'"]),
        ('"Height"', '{ value = "Height", min = 2 }', ["line 15", "give its std"]),
        ('"Height"', '{ value = "Height", reconstruct = 2 }', ["line 15", "reconstruct_primary"]),
        ('"Height"', "true", ["line 15", "give a number"]),
        ('"tempest"', '"tempset"', ["line 8", "did you mean 'tempest'"]),
        ('"tempest"', '"tempest"\ntotal_field = true', ["line 7", "needs the primary field of Z"]),
        ('"tempest"', '"tempest"\namplitude = true', ["line 7", "both the X and the Z"]),
        ('noise = "ZNoise"', "", ["line 10", "give either noise"]),
        ("depth = 140", "depth = 140\nthickness = [1]", ["line 19", "either thickness, or depth"]),
        ('"survey.dat"', '"data\\survey.dat"', ["line 2", "single quotes"]),
    ],
)
def test_a_wrong_toml_job_is_refused_with_its_place(project, old, new, words):
    outcome = command("invert", project.toml((old, new)))
    assert outcome.exit_code == 2 and all(word in outcome.output for word in words), outcome.output


def test_a_forward_job_writes_a_row_for_each_model(project):
    project.file(
        "models.txt",
        "120 0 0 0 -108 0 -52 0 3 0 2 0.2 0.01 20\n\n90,0,0,0,-108,0,-52,0,0,0,1,0.1\n",
    )
    text = (
        "Control Begin\nSystemFile = tempest.stm\nInputModelFile = models.txt\nOutputDataFile "
        "= out.csv\nOutputDataHeader = out.hdr\nControl End"
    )
    job = project.file("forward.con", text)
    assert command("forward", job).exit_code == 0
    assert (project.folder / "out.csv").read_text().startswith("XP,YP,ZP,XS[01],XS[02],")
    assert (project.folder / "out.hdr").read_text().split()[1::2] == [
        "XP",
        "YP",
        "ZP",
        "XS",
        "YS",
        "ZS",
    ]
    expected = aem.forward(TEMPEST, aem.Earth([0.2, 0.01], [20]), aem.Geometry(**BIRD, rx_pitch=3))
    rows = np.loadtxt(project.folder / "out.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        rows[0], np.r_[expected.primary, expected.secondary.ravel()], rtol=1e-7
    )
    assert len(rows) == 2 and "--overwrite" in command("forward", job).output

    for wrong, words in (
        ("1,0.1,5", "line 3: the row has 13"),
        ("1,-0.1", "line 3: conductivity"),
        ("1,x", "line 3: 'x'"),
    ):
        project.file(
            "bad.txt", replaced((project.folder / "models.txt").read_text(), ("1,0.1", wrong))
        )
        outcome = command(
            "forward", project.file("bad.con", text.replace("models", "bad")), "--overwrite"
        )
        assert outcome.exit_code == 2 and words in outcome.output
    assert len(np.loadtxt(project.folder / "out.csv", delimiter=",", skiprows=1)) == 2
