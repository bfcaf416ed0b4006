"""`sample_posterior`: draws from the posterior itself, where Laplace's approximation fails."""

from __future__ import annotations

import os
from copy import deepcopy

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Ensemble, QuantityChoice
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.journal import Work
from hdsa_tape.decisions.sampling.answer import PosteriorSamples, answer_of
from hdsa_tape.decisions.sampling.arviz_library import require_arviz
from hdsa_tape.decisions.sampling.journal import ChainJournal
from hdsa_tape.decisions.sampling.prior_of_theta import prior_of_theta
from hdsa_tape.decisions.sampling.sampler import Sampler
from hdsa_tape.derivatives.engines.ensemble import members_of
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.progress import reported
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.attachments import require_home
from hdsa_tape.uncertainty.chain_record import ChainRecord


@interrupts_held()
@reported("Sampling")
def sample_posterior(
    result: Result,
    runs: int = 4000,
    *,
    parameters: bool = False,
    deviations: Deviations = None,
    covariance: Covariances = None,
    quantities: QuantityChoice = None,
    chains: int = 4,
    seed: int = 0,
    ensemble: Ensemble | None = None,
    directory: str | os.PathLike[str] | None = None,
    resume: PosteriorSamples | None = None,
    progress: bool = True,
) -> PosteriorSamples:
    """Draw from the posterior exp(−J) within the bounds, by Hamiltonian chains. It needs ArviZ.

    The chains move about Laplace's approximation, and correct it. With too few effective samples
    the answer gives no numbers, but keeps the draws and says how many more runs it would take.
    The tape is left as it is.

    Parameters
    ----------
    result
        What `analyze` returned.
    runs
        The budget of all chains together, in runs of the model with its gradient. It includes
        their starts, their tuning and any runs that they go on from.
    parameters
        Sample θ too, with the prior N(0, Σ), and give each parameter's share of the forecasts'
        variances. By default θ is fixed, and the spreads leave out its errors.
    deviations, covariance
        Σ, as for `budget`, with `parameters`.
    quantities
        The forecasts to follow, as for `forecast`.
    chains
        How many. They are compared to see whether they have mixed.
    seed
        The draws depend on this, and not on the budget, the groups or any interruption.
    ensemble
        A Firedrake Ensemble whose groups share out the chains. Each must hold the same result.
    directory
        The folder of the result. The chains are stored there every few seconds, and a call that
        differs only in `runs` or `ensemble` goes on from them.
    resume
        The answer of such a call, to go on from without a folder.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    A number has enough draws with 100 effective samples, in the bulk and in the tails, and an R-hat
    of at most 1.05. J, each forecast and four in five of the unknowns must have enough; up to 400
    evenly spaced unknowns are judged. No test sees a mode that no chain has found.

    Another seed, number of chains, Σ, set of forecasts or number of ranks on the mesh starts new
    chains. With an `ensemble`, ask for a multiple of its groups as `chains`. The maps come from all
    draws, but at most 2,048 of each chain are kept, and of large fields about 70 MB in all.

    A parameter's share of a forecast Q is Var E[Q | θₚ] / Var Q over the posterior. The shares need
    not add up to 1, and that of a parameter with over eight entries errs on the low side. Those of
    `budget` are another thing: they split, to first order, the error of an estimate that holds θ
    fixed.

    J lacks the normalising constants of the prior and of the noise. So a sampled parameter that
    changes the Hessian of R is refused. So is one that multiplies a term of the misfit, unless J
    also holds n ln σ for its n readings. One that changes σ in another way, as σ₀ + θ·speed does,
    is not noticed: add Σ ln σ over the readings to J, or the draws are wrong.
    """
    solution = solution_of(result)
    runs = validation.whole("runs", runs, 1)
    parameters = validation.flag("parameters", parameters)
    chains = validation.whole("chains", chains, 2)
    seed = validation.whole("seed", seed)
    validation.optional(validation.path, "directory", directory)
    takes = "an earlier answer of sample_posterior"
    validation.optional(validation.instance, "resume", resume, PosteriorSamples, takes)
    progress = validation.flag("progress", progress)
    wanted = Quantities(solution, quantities)
    sigma = prior_of_theta(solution, parameters, deviations, covariance)
    if ensemble is not None and (groups := members_of(ensemble).size) > chains:
        raise InputError(f"The Ensemble has {groups} groups, so ask for at least {groups} chains.")
    everyone = solution.controls.comm if ensemble is None else ensemble.global_comm
    require_arviz(everyone)
    if directory is not None:  # before the Sampler runs the model
        on_root(everyone, lambda: require_home(result, directory))

    sampler = Sampler(result, wanted, sigma, ensemble, progress=progress)
    work = sampler.work(chains, seed)
    journal = None
    if directory is not None:
        journal = ChainJournal(directory, result, work, solution.controls, sampler.everyone)
    record = sampler.run(_earlier(sampler, work, journal, resume), runs, chains, seed, journal)
    return answer_of(sampler, record, work, seed, is_stored=journal is not None)


def _earlier(
    sampler: Sampler, work: Work, journal: ChainJournal | None, resume: PosteriorSamples | None
) -> ChainRecord | None:
    """Return the longest chains that there are to go on from."""
    found: dict[str, ChainRecord] = {}
    if resume is not None:
        if resume._work.key != work.key or not work.is_signed(resume._work.signature):
            raise InputError(
                "resume= is the answer of a call with another result, seed or number of chains, or "
                "with other parameters or quantities. Only runs may differ."
            )
        found["resume="] = deepcopy(resume._record)
    if journal is not None and (stored := journal.read()) is not None:
        found[str(journal.file)] = stored
    if not found:
        return None
    source = max(found, key=lambda name: found[name].rounds)
    sampler.require_same_objective(found[source], source)
    return found[source]
