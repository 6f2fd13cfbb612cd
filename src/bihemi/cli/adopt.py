"""Published weights instead of training."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bihemi.cli import options
from bihemi.delivery.laptop.command import command_line
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.storage.atomic import locked
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    from bihemi.hms.adoption.adopting import Outcome
    from bihemi.hms.adoption.locations import CheckpointLocation
    from bihemi.hms.adoption.plan import Plan
    from bihemi.hms.adoption.source import Source


def _find_locations(settings: Settings, source: "Source", given: str | None) -> list["CheckpointLocation"]:
    """Return what --from names, or else the inputs of the source's notebook on Kaggle."""
    from bihemi.delivery.laptop.published import handle_in, kaggle_locations
    from bihemi.hms.adoption.locations import local_location

    if given is None:
        return kaggle_locations(settings, source, None)
    path = Path(given).expanduser()
    if given and path.exists():
        return [local_location(path)]
    handle = handle_in(given)
    if handle is None:
        raise BihemiError(f"--from {given}: no such folder or archive, and no Kaggle handle such as OWNER/NAME")
    return kaggle_locations(settings, source, handle)


def _print_plan(plan: "Plan", with_commands: bool) -> None:
    from bihemi.delivery.laptop.published import download_command

    source = plan.source
    print(f"{source.name}: {source.credit} Its authors' private score is {source.private_score:g}.")
    choice = plan.configurations[0].members.choice
    if choice:
        print(f"Of each checkpoint it takes the weights ::{choice}. `{source.name}::raw` takes the raw ones.")
    rows = []
    for location in plan.locations:
        n_files = sum(len(each.files) for each in plan.configurations if each.location is location)
        gigabytes = sum(location.files.values()) / 1e9 if location.download else None
        rows.append([str(location), n_files, gigabytes, location.licence])
    if rows:
        options.print_table(["from", "checkpoints", "download, GB", "licence"], rows, digits=2)
    else:
        print("All its members are here already.")
    for location in plan.locations:
        if with_commands and location.download:
            print(command_line(download_command(plan.settings, location.name)))


def _verdict(outcome: "Outcome") -> str:
    if outcome.is_adopted:
        changes = " ".join(outcome.plan.members.configuration.or_else)
        if outcome.check is None:
            return "adopted, not checked"
        if not changes:
            return "adopted"
        if outcome.check.chosen:
            return f"adopted with {changes}, which fits better"
        return f"adopted; {changes} fits no better"
    if outcome.error:
        verdict = "refused" if outcome.check else "failed"
    else:
        verdict = "another failed" if outcome.members else "not found"
    return f"{verdict}; left as it was" if outcome.n_kept else verdict


def _print_outcomes(plan: "Plan", outcomes: list["Outcome"]) -> None:
    from bihemi.hms.simulator.marker import is_simulated

    rows = []
    for outcome in outcomes:
        members, check = outcome.plan.members, outcome.check
        n_members = len(outcome.members) if outcome.is_adopted else outcome.n_kept
        scores: list[float | None] = [None, None, None]
        if check:
            other_kl = check.kls[1] if len(check.kls) > 1 else None
            scores = [check.kls[0], other_kl, check.prior_kl]
        rows.append([members.name, members.candidate_recipes[0].name, n_members, *scores, _verdict(outcome)])
    options.print_table(["configuration", "recipe", "members", "KL", "other reading", "class prior", "result"], rows, 3)
    checks = [outcome.check for outcome in outcomes if outcome.check]
    if checks:
        kind = "simulated high-vote" if is_simulated(plan.settings.raw_data_dir) else "high-vote"
        print(
            f"This is no validation: one member of each was scored on {checks[0].n_rows} {kind} rows, "
            "such as it has learnt from."
        )
    if plan.earlier.groups and any(outcome.error for outcome in outcomes):
        print(
            f"What was adopted of {plan.source.name} before stays as it was, with its share of {plan.earlier.share:g}."
        )


def _adopt_source(
    settings: Settings,
    source: "Source",
    choice: str | None,
    place: str | None,
    n_members: int | None,
    share: float | None,
    no_check: bool,
    dry_run: bool,
) -> list[str]:
    """Plan and carry out one adoption, and return its errors."""
    from bihemi.delivery.laptop.download import download_file
    from bihemi.hms.adoption.adopting import adopt
    from bihemi.hms.adoption.checking import Checker
    from bihemi.hms.adoption.plan import plan_adoption
    from bihemi.hms.adoption.staging import staging_dir

    with locked(staging_dir(settings)):
        find_locations = partial(_find_locations, settings, source, place)
        plan = plan_adoption(
            settings, source, find_locations, is_location_given=place is not None, n_members=n_members, choice=choice
        )
        _print_plan(plan, with_commands=dry_run)
        plan.check_disk()
        if dry_run:
            return []
        checker = None if no_check else Checker(settings.raw_data_dir, staging_dir(settings) / "data", download_file)
        outcomes = adopt(plan, checker, share)
    _print_outcomes(plan, outcomes)
    return [outcome.error for outcome in outcomes if outcome.error]


def _change_share(settings: Settings, name: str, share: float, dry_run: bool) -> None:
    from bihemi.hms.members.ensemble import set_share

    if dry_run:
        print(f"{name} would get a share of {share:g}, and keep its members.")
        return
    set_share(settings.model_dir, name, share)
    print(f"{name} now has a share of {share:g}, and keeps its members.")


def _print_what_stands(settings: Settings, succeeded: list[str], failed: list[str]) -> None:
    """Say what became of each source, after a command in which some failed."""
    from bihemi.hms.members.ensemble import adopted_sources

    adopted = adopted_sources(settings.model_dir)
    by_result = {
        "Adopted": succeeded,
        "Adopted in part, or as before": [name for name in failed if name in adopted],
        "Not adopted": [name for name in failed if name not in adopted],
    }
    print(" ".join(f"{result}: {listing(names)}." for result, names in by_result.items() if names))


def adopt(
    sources: Annotated[
        list[str],
        Argument(
            metavar="SOURCE...",
            help="third-place, second-place, vipeegnet, or a TOML file. SOURCE::ema takes averaged weights.",
        ),
    ],
    place: Annotated[
        str | None,
        Option(
            "--from", metavar="PLACE", help="A folder, an archive or a Kaggle handle. Default: the notebook's inputs."
        ),
    ] = None,
    members: Annotated[
        int | None, Option(min=1, metavar="N", help="How many checkpoints of each configuration. Default: all.")
    ] = None,
    share: Annotated[
        float | None,
        Option(
            min=0, max=1e6, help="What each of these sources counts in the final mean, where your own blend counts 1."
        ),
    ] = None,
    no_check: Annotated[bool, Option("--no-check", help="Do not score them on labelled rows first.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the sizes and licences, and download nothing.")] = False,
    settings_file: options.SettingsFile = None,
) -> None:
    """Make members of a team's published weights, instead of training.

    Each source is blended by its published rule. Several, and your own blend, get equal shares of a geometric mean.
    For a source that is adopted already, --share alone changes nothing but its share.
    """
    from bihemi.hms.adoption.plan import adopted_choice
    from bihemi.hms.adoption.source import load_source, other_sources, other_ways
    from bihemi.hms.members.ensemble import adopted_sources
    from bihemi.storage.tensors import split_choice

    settings = load_settings(settings_file)
    if share is not None and math.isnan(share):
        raise BihemiError("--share nan: give a number from 0")
    changes_only_shares = share is not None and place is None and members is None
    shares_only = adopted_sources(settings.model_dir) if changes_only_shares else []
    # Every source is read before any is adopted, so that a mistyped name costs no download.
    loaded = {
        given: load_source(split_choice(given)[0], settings.model_dir) for given in sources if given not in shares_only
    }
    errors: dict[str, list[str]] = {}  # of each source
    unavailable = None  # the last source whose files could not be had
    for given in dict.fromkeys(sources):
        source = loaded.get(given)
        name = source.name if source else given
        without_choice, choice = split_choice(given)
        has_choice = without_choice != given
        errors[name] = []
        try:
            changes_weights = has_choice and choice != adopted_choice(settings, loaded[given])
            if share is not None and name in shares_only and not changes_weights:
                _change_share(settings, name, share, dry_run)
            else:
                choice = choice if has_choice else adopted_choice(settings, loaded[given])
                errors[name] = _adopt_source(settings, loaded[given], choice, place, members, share, no_check, dry_run)
        except BihemiError as error:  # the other sources are still worth having
            errors[name] = [str(error)]
            if source and str(error).endswith(other_ways(source)):
                unavailable = name

    # Only now is it known which sources are still worth suggesting.
    if unavailable and errors[unavailable]:
        errors[unavailable][-1] += f", {other_sources([*errors, *adopted_sources(settings.model_dir)])}"
    failed = [name for name in errors if errors[name]]
    succeeded = [name for name in errors if not errors[name]]
    if failed and len(errors) > 1 and not dry_run:
        _print_what_stands(settings, succeeded, failed)
    if succeeded and not dry_run:
        first = "evaluate" if is_own_recordings(settings.raw_data_dir) else "kaggle push"
        options.log_next_step(f"{settings.command(first)}, or {settings.command('classify FILE')}")
    if failed:
        raise BihemiError("\n".join(dict.fromkeys(line for name in failed for line in errors[name])))
