"""A whole format: a JSON file of soundings that describes its own system."""

import json

import numpy as np

import aem
from aem.formats.places import Choice
from aem.formats.tables.table import TableInMemory, table_of


class BeaconFile(TableInMemory):
    def __init__(self, path):
        content = json.loads(path.read_text("utf-8"))
        self.systems = [aem.System(**content["system"])]
        columns = {name: np.array(values) for name, values in content["soundings"].items()}
        super().__init__(table_of(path, columns, {"Height": "m"}, content["crs"]), [path])

    def defaults(self):
        return {
            ("input", "line"): Choice("Line"),
            ("input", "x"): Choice("East"),
            ("input", "y"): Choice("North"),
            ("geometry", "tx_height"): Choice("Height"),
            ("system", 0, "channel"): Choice(1),
            ("system", 0, "z", "data"): Choice("Z"),
            ("system", 0, "z", "multiplicative_noise"): Choice(2.0, "The maker's figure.", True),
        }


def open_beacon(path, options):
    return BeaconFile(path) if path.suffix == ".beacon" else None
