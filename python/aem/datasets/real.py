"""Public surveys, fetched on demand. Each file is pinned by its commit and its checksum."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from aem.errors import InputError, require_choice
from aem.formats.staging import claimed, staged
from aem.formats.text import PathLike

HOST = "https://raw.githubusercontent.com"


@dataclass(frozen=True)
class PublicSurvey:
    credit: str
    source: str  # the owner, repository, commit and folder
    local: str  # the same folder within $AEM_SHARED, where the files may lie side by side
    files: dict[str, str]  # their SHA-256, by their paths in the source


SURVEYS = {
    "tempest": PublicSurvey(
        "AusAEM 2020, from the examples of Geoscience Australia's ga-aem (GPL-2.0)",
        "GeoscienceAustralia/ga-aem/eb9b3b1eb19d8613ff8bdcaabada9e870aa0beda/examples/"
        "Tempest-AusAEM-2020",
        "data/ga-aem-2024/Tempest-AusAEM-2020",
        {
            "data/Tempest-AusAEM-2020.dat": (
                "9a82d6c37b980a36d9f41e53b257e85f266cbb24065300388a8eef85c42d5011"
            ),
            "data/Tempest-AusAEM-2020.des": (
                "40a5c9fefc8cfe2471a5dfdc6ad1432a50aafb11f395db8fddbcbfa4d080710d"
            ),
            "data/Tempest-AusAEM-2020.dfn": (
                "60317a076fad110095ff7b473c78cd13818e6cd52be813bfb011e3d9d4a789a8"
            ),
            "galeisbstdem/galeisbstdem-xzamplitude-solve-offsets.con": (
                "252488cd95a7b56aa7ea043747a5ddfbfd4e5950c137013430418e0c286f002f"
            ),
            "galeisbstdem/galeisbstdem-xzcomponents-solve-offsets-and-rxpitch.con": (
                "b950aa476d4ccb795ba15ddce786587b605fdbee7084664250272973788f0d8b"
            ),
            "stmfiles/Tempest-25.0Hz.stm": (
                "c1d931067b638bd2bd5126e493c549d1ec785fd40245f04c1ee62341e4b0dd83"
            ),
        },
    ),
    "wisconsin": PublicSurvey(
        "north-east Wisconsin (Minsley and others 2021), from the US Geological Survey's gspy "
        "(public domain)",
        "DOI-USGS/gspy/113725a6f153387a1c9fcde5d2980af6bb7cf883/examples/data_files/skytem_csv",
        "data/wisconsin-skytem",
        {
            "model/skytem_inverted_models.csv": (
                "388e39a0f017268893402df9f21d0011ca4c504a8f9e65feee8a5f0fd5abf5ce"
            ),
            "model/skytem_inverted_models.yml": (
                "88231852413e357c173af534aaf264b3ad6511bb3b3eb54fe18a96efcc4d33cb"
            ),
            "data/skytem_processed_data.csv": (
                "4466cad5d1553994c8984986650114a90e336fc78906e9ad3c5f059a242cae8d"
            ),
            "data/skytem_processed_data.yml": (
                "4b46acc36c04b8561a396a96014431360540190b54eb6eb1bf33d7a8fee5de56"
            ),
            "data/skytem_survey.yml": (
                "aa37cee6dec815cf9272c51d56cf2b3490cb9f250fbbe743721d080f4683662e"
            ),
        },
    ),
}


def real_survey(name: str, folder: PathLike | None = None, *, overwrite: bool = False) -> Path:
    """Copy a public survey's files into a folder, downloading them the first time.

    Downloads are kept in the user's cache. If the environment variable AEM_SHARED names a folder
    that holds the files, they come from there and nothing is downloaded.

    Parameters
    ----------
    name : "tempest" or "wisconsin"
        The first is 1,277 fixed-wing soundings with ga-aem's system and control files (2 MB). The
        second is 2,000 SkyTEM soundings, with their metadata and published models (4 MB).
    folder : path, optional
        By default, one of that name in the working folder.
    overwrite : bool, default False
        Replace files that are there already and differ from the originals.

    Returns
    -------
    pathlib.Path
        The folder.

    Raises
    ------
    InputError
        If a file cannot be downloaded, is not the one that was pinned, or is in the way.

    Examples
    --------
    >>> import aem
    >>> folder = aem.datasets.real_survey("wisconsin")
    >>> len(aem.read_table(folder / "data/skytem_processed_data.csv"))
    2000
    """
    import pooch

    require_choice("the survey", name, SURVEYS)
    survey, folder = SURVEYS[name], Path(name if folder is None else folder)
    wanted = [
        file
        for file, checksum in survey.files.items()
        if not (folder / file).is_file() or pooch.file_hash(str(folder / file)) != checksum
    ]
    with claimed([folder / file for file in wanted], [], overwrite), staged() as staging:
        for file in wanted:
            shutil.copyfile(_original(survey, file), staging.path_for(folder / file))
    return folder


def _original(survey: PublicSurvey, file: str) -> Path:
    import pooch

    if shared := os.environ.get("AEM_SHARED"):
        for path in (Path(shared, survey.local, one) for one in (file, Path(file).name)):
            if path.is_file():
                return path
    address = f"{HOST}/{survey.source}/{file}"
    try:
        return Path(pooch.retrieve(address, survey.files[file], path=pooch.os_cache("aem")))
    except ValueError:
        raise InputError(
            f"{address} is not the file that was pinned, so it is not used; a proxy may have "
            "changed it"
        ) from None
    except OSError as error:
        raise InputError(
            f"{address} could not be downloaded ({type(error).__name__}); check the connection, or "
            f"put the file in {survey.local} within a folder that AEM_SHARED names"
        ) from None
