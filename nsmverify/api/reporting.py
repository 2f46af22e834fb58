"""A bundle's page. Its verdict comes from a recheck made now, and never from the bundle."""

from pathlib import Path

from nsmverify.api.options import Options
from nsmverify.deadline import Deadline
from nsmverify.learn.search import Search
from nsmverify.model.translate import translate
from nsmverify.report.page import page
from nsmverify.report.pictures import pictures
from nsmverify.reproof import Reproof
from nsmverify.result import Result
from nsmverify.spec.load import parse_spec


def report(path: Path, trust: Path | None, options: Options) -> tuple[Result, str]:
    """Only a certificate that has just been proved is drawn."""
    with options.solvers() as solvers:
        reproof = Reproof(solvers, Deadline(options.seconds()), options.whole)
        result, bundle = reproof.bundle(path, trust)
        if bundle is None or result.question is None:
            return result, page(result, None, [])
        spec = parse_spec(bundle.spec, str(path), bundle.claim.overrides)
        if result.bound is None:
            return result, page(result, spec, [])
        deadline = Deadline(options.seconds())
        search = Search(spec, translate(spec), options.learning(spec), solvers, deadline)
        return result, page(result, spec, pictures(search, bundle))
