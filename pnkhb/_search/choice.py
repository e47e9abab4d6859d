"""Which search a run uses."""

from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from pnkhb._search.given import GivenSearch
from pnkhb._search.halving import Halving
from pnkhb._search.interpolating import Interpolating
from pnkhb._search.trials import Search


def choose_search(evaluator: Evaluator, options: Options) -> Search:
    if callable(options.search):
        return GivenSearch(evaluator, options, options.search)
    return (Halving if options.search == "halving" else Interpolating)(evaluator, options)
