"""The commands that go on from a stored result, with their flags."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from hdsa_tape.cli import flags, questions
from hdsa_tape.cli.flags import path, positive, whole
from hdsa_tape.cli.stored_run import add_deviations, add_folder, add_tolerance, publish
from hdsa_tape.problem.imposed_budget import imposed_budget

if TYPE_CHECKING:
    from hdsa_tape.answers.answer import Answer

# It adds to a parser, or to a group of its arguments.
Flags = Callable[[Any], object]


@dataclass(frozen=True)
class DecisionCommand:
    """A command that prints answers, and adds them to a result's folder.

    Attributes
    ----------
    summary
        Its line in the help.
    ask
        Yields the answers.
    flags
        In the order of its help.
    passed
        Says of an answer whether the command's exit status may be 0.
    """

    summary: str
    ask: Callable[[Namespace], Iterator[Answer]]
    flags: Sequence[Flags]
    passed: Callable[[Any], bool] = lambda answer: True

    def configure(self, parser: ArgumentParser) -> None:
        """Add the arguments."""
        for add in self.flags:
            add(parser)
        flags.add_memory_budget(parser)

    def execute(self, arguments: Namespace) -> int:
        """Print each answer, store it if there is a folder, and return the exit status."""
        with imposed_budget(arguments.memory_budget):
            return self._answer(arguments)

    def _answer(self, arguments: Namespace) -> int:
        status = 0
        for answer in self.ask(arguments):
            if arguments.directory is None:
                print(answer)
            else:
                publish(answer, arguments.directory)
            if not self.passed(answer):
                status = 1
        return status


def _flag(name: str, meaning: str, **how: Any) -> Flags:
    return lambda parser: parser.add_argument(name, help=meaning, **how)


def _switch(name: str, meaning: str) -> Flags:
    return _flag(name, meaning, action="store_true")


def _number(name: str, meaning: str, metavar: str = "X") -> Flags:
    return _flag(name, meaning, type=positive, metavar=metavar)


def _count(name: str, meaning: str, *, least: int, default: int, metavar: str = "N") -> Flags:
    meaning += f" (default: {default})"
    return _flag(name, meaning, type=whole(least), default=default, metavar=metavar)


def _data_count(purpose: str) -> Flags:
    meaning = f"the number of data, for {purpose} (default: the problem's)"
    return _flag("--data-count", meaning, type=whole(1), metavar="N")


def _quantities(parser: ArgumentParser) -> None:
    meaning = "a forecast, or a time of a series as in 'volume at 2050'; repeatable (default: all)"
    parser.add_argument("--quantity", help=meaning, action="append", metavar="NAME")


def _changes(meaning: str) -> Flags:
    return partial(flags.add_changes, meaning=meaning)


def _projection(name: str, meaning: str, *, projected: bool) -> Flags:
    return _flag(name, meaning, dest="projected", action="store_const", const=projected)


def _at_most_one(*choices: Flags) -> Flags:
    def add_group(parser: ArgumentParser) -> None:
        group = parser.add_mutually_exclusive_group()
        for add in choices:
            add(group)

    return add_group


def _problem_or_folder(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s PROBLEM|DIR [options]"
    parser.epilog = "In place of PROBLEM, give the folder of a run to add the choice to its report."
    flags.add_problem(parser)


DECISIONS = {
    "verify": DecisionCommand(
        "check a stored result's leading effects by inverting again",
        questions.verify,
        [
            add_folder,
            _count("--count", "how many of the leading parameters to verify", least=1, default=5),
            _number(
                "--step",
                "the first step "
                "(default: the parameter's standard deviation, if the problem has one)",
                "H",
            ),
        ],
        passed=lambda verification: verification.passed,
    ),
    "budget": DecisionCommand(
        "say how uncertain the estimate and its forecasts are, and what to measure next",
        questions.budget,
        [
            add_folder,
            add_deviations,
            _quantities,
            _count(
                "--measure",
                "how many parameters to choose for measuring",
                least=0,
                default=5,
                metavar="K",
            ),
            _switch(
                "--residual-variance",
                "take the noise level from the residuals, for plain least squares",
            ),
            _data_count("--residual-variance"),
            _at_most_one(
                _projection("--projected", "use the informed eigenpairs alone", projected=True),
                _projection(
                    "--unprojected",
                    "use the whole derivative and the exact Laplace covariance",
                    projected=False,
                ),
            ),
        ],
    ),
    "sample": DecisionCommand(
        "find how the ranking varies over samples of the parameters",
        questions.sample,
        [
            add_folder,
            add_deviations,
            _count("--samples", "how many", least=2, default=32),
            _count("--seed", "of the draws", least=0, default=0),
        ],
    ),
    "weight": DecisionCommand(
        "choose the weight of the regularisation, and show the ranking along it",
        questions.weight,
        [
            _problem_or_folder,
            _flag("--rule", "discrepancy (the default), lcurve or evidence", default="discrepancy"),
            _flag(
                "--between",
                "the range of factors to search (default: as wide as the rule needs)",
                type=positive,
                nargs=2,
                metavar=("LOW", "HIGH"),
            ),
            _data_count("the discrepancy principle"),
            _number(
                "--lambda-min", "the threshold of the rankings (default: 1, or that of the run)"
            ),
            _flag(
                "--out",
                "for a PROBLEM, write the result at its present weight there, with the choice",
                type=path,
                metavar="DIR",
            ),
            _switch("--force", "replace a result that is in the folder of --out"),
        ],
    ),
    "refine": DecisionCommand(
        "solve a stored result again on a finer mesh, and say how far its effects move",
        questions.refine,
        [add_folder, _changes("an option of the problem that makes it finer, such as cells=96")],
    ),
    "posterior": DecisionCommand(
        "map the estimate's standard deviation, from the prior, the noise and θ",
        questions.posterior,
        [
            add_folder,
            add_deviations,
            _quantities,
            add_tolerance,
            _flag(
                "--no-sensitivities",
                "skip how θ changes the information gain and the variances, which runs the model",
                dest="sensitivities",
                action="store_false",
            ),
            _flag(
                "--no-test",
                "skip the re-inversions that say whether the normal approximation holds",
                dest="test",
                action="store_false",
            ),
        ],
    ),
    "sample-posterior": DecisionCommand(
        "draw from the posterior by Markov chains, where it is not normal",
        questions.sample_posterior,
        [
            add_folder,
            _count("--runs", "of the model in all, with any stored ones", least=1, default=4000),
            _switch("--parameters", "sample the parameters too, rather than hold them fixed"),
            add_deviations,
            _count("--chains", "how many", least=2, default=4),
            _count("--seed", "of the draws", least=0, default=0),
        ],
        passed=lambda samples: samples.enough,
    ),
    "marginalize": DecisionCommand(
        "estimate again with the parameters uncertain rather than fixed",
        questions.marginalize,
        [
            add_folder,
            add_deviations,
            add_tolerance,
            _switch("--exact", "search to 0.001 standard deviations, and not to 0.2"),
            _switch("--peak", "find the joint peak of z and θ, and do not integrate z out"),
            _number("--weight-deviation", "the standard deviation of ln(weight of R)"),
            _number("--noise-deviation", "the standard deviation of ln(level of the noise)"),
            _data_count("--noise-deviation"),
        ],
    ),
    "place": DecisionCommand(
        "choose the best new places or times to measure",
        questions.place,
        [
            add_folder,
            _flag("candidates", "a table like the data, without values", type=path, metavar="FILE"),
            _flag(
                "--count",
                "how many; unless given, no more than there are (default: 5)",
                type=whole(1),
                metavar="K",
            ),
            _flag("--quantity", "the forecast to improve (default: the estimate)", metavar="NAME"),
            _flag(
                "--criterion",
                "lower the variance (the default), or gain information on z and θ together",
                choices=("variance", "information"),
                default="variance",
            ),
            _switch("--by-station", "choose stations, each with all of its rows"),
            _count(
                "--sketch", "the directions by which candidates are compared", least=1, default=256
            ),
            add_deviations,
            add_tolerance,
        ],
    ),
    "discrepancy": DecisionCommand(
        "show how an error of the model moves the estimate, and correct for it",
        questions.discrepancy,
        [
            add_folder,
            _at_most_one(
                _changes("the better model is the problem with this option, such as cells=128"),
                _flag(
                    "--predictions",
                    "what a better model predicts at the estimate, "
                    "in a table like the observations",
                    type=path,
                    metavar="FILE",
                ),
            ),
            _flag("--count", "runs of the --set model (default: 3)", type=whole(1), metavar="N"),
            _number(
                "--size",
                "the error's standard deviation, in multiples of σ "
                "(default: the first run's, or 1)",
            ),
            _number(
                "--length", "how far the error stays alike (default: half the span of the sensors)"
            ),
            _number("--duration", "how long it stays alike (default: half the span of the times)"),
        ],
    ),
}
