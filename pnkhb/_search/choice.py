"""Which search a run uses."""

from pnkhb._problem.objective import Objective
from pnkhb._problem.options import Options
from pnkhb._search.given import GivenSearch
from pnkhb._search.halving import Halving
from pnkhb._search.interpolating import Interpolating
from pnkhb._search.trials import Search


def choose_search(objective: Objective, options: Options) -> Search:
    if callable(options.search):
        return GivenSearch(objective, options, options.search)
    return (Halving if options.search == "halving" else Interpolating)(objective, options)
