"""The `nsmverify` command."""

import argparse
import json
import sys
from dataclasses import fields

import nsmverify
from nsmverify.errors import InputError
from nsmverify.learn.settings import Settings


def main() -> int:
    parser = argparse.ArgumentParser(prog="nsmverify")
    commands = parser.add_subparsers(dest="command", required=True)
    check, recheck = commands.add_parser("check"), commands.add_parser("recheck")
    check.add_argument("spec")
    recheck.add_argument("bundle", nargs="?")
    for name in ("out", "key"):
        check.add_argument("--" + name)
    for name in ("trust", "spec", "onnx", "bound", "rule", "dump-smt"):
        recheck.add_argument("--" + name)
    for f in fields(Settings):
        action = argparse.BooleanOptionalAction if f.type is bool else "store"
        check.add_argument("--" + f.name.replace("_", "-"), action=action, help=f.metadata["help"])
    for command in (check, recheck):
        command.add_argument("--backend", dest="backends", action="append")
        command.add_argument("--set", action="append", default=[])
        command.add_argument("--timeout", type=float)
        command.add_argument("--jobs", type=int)
        command.add_argument("--whole", action="store_true")
        command.add_argument("--json", action="store_true")
    given = vars(parser.parse_args())
    run, as_json = getattr(nsmverify, given.pop("command")), given.pop("json")
    given["set"] = dict(pair.split("=", 1) for pair in given["set"])
    given["backends"] = given["backends"] or ["z3"]
    try:
        result = run(**given)
    except InputError as error:
        result = nsmverify.Result("error", given["spec"] or "", str(error))
    print(json.dumps(result.as_json()) if as_json else result, file=sys.stdout)
    return int(result.exit_code)
