"""Storm's answer for a PRISM file, as JSON: python benchmarks/storm.py FILE [NAME=VALUE,...]"""

import json
import sys

import stormpy


def main(path: str, constants: str = "") -> None:
    program = stormpy.parse_prism_program(path)
    program = stormpy.instantiate_constants(program, constants)[0]
    properties = stormpy.parse_properties('P=? [F "target"]', program)
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0], only_initial_states=True)
    value = result.get_value(model.initial_states[0])
    print(json.dumps({"probability": value, "states": model.nr_states}))


if __name__ == "__main__":
    main(*sys.argv[1:])
