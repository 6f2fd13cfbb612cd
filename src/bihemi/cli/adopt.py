"""Published weights instead of training."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bihemi.cli import options as o
from bihemi.delivery.laptop.command import command_line
from bihemi.errors import BihemiError
from bihemi.storage.atomic import locked
from bihemi.storage.settings import Settings, load_settings

if TYPE_CHECKING:
    from bihemi.hms.adoption.adopting import Adoption, Result
    from bihemi.hms.adoption.places import Place
    from bihemi.hms.adoption.source import Source


def _downloads(settings: Settings) -> Path:
    from bihemi.hms.adoption.converting import waiting_dir

    return waiting_dir(settings) / "downloads"


def _places(settings: Settings, source: "Source", given: str | None) -> list["Place"]:
    from bihemi.delivery.laptop.published import handle_in, kaggle_places
    from bihemi.hms.adoption.places import local_place

    if given and (path := Path(given).expanduser()).exists():
        return [local_place(path)]
    if given is not None and not handle_in(given):
        raise BihemiError(f"--from {given}: no such folder or archive, and no Kaggle handle such as OWNER/NAME")
    return kaggle_places(source, given and handle_in(given), _downloads(settings))


def _print_plan(adoption: "Adoption", with_commands: bool) -> None:
    from bihemi.delivery.laptop.published import download_command

    source, rows = adoption.source, []
    print(f"{source.name}: {source.credit} Its authors' private score is {source.private_score:g}.")
    for place in adoption.places:
        files = [
            name for each in adoption.results if each.place is place for name in each.converter.wanted_files(place)
        ]
        rows.append(
            [place.name, len(files), sum(place.files.values()) / 1e9 if place.download else None, place.licence]
        )
    if rows:
        o.print_table(["from", "checkpoints", "download, GB", "licence"], rows, digits=2)
    else:
        print("All its members are here already.")
    for place in (place for place in adoption.places if place.download and with_commands):
        print(command_line(download_command(place.name, _downloads(adoption.settings))))


def _row(result: "Result") -> list[object]:
    converter, check = result.converter, result.check
    other = " ".join(converter.configuration.or_else)
    if not result.is_adopted:
        verdict = "refused" if check else "failed" if result.error else "not found"
    elif not (check and other):
        verdict = "adopted" if check else "adopted, not checked"
    else:
        verdict = f"adopted with {other}, which fits better" if check.reading else f"adopted; {other} fits no better"
    kls = [*check.kls, None][:2] if check else [None, None]
    n_members = len(result.members) if result.is_adopted else 0
    return [converter.name, converter.readings[0].name, n_members, *kls, check and check.prior_kl, verdict]


def _print_results(settings: Settings, results: list["Result"]) -> None:
    from bihemi.hms.simulator.marker import is_simulated

    header = ["configuration", "recipe", "members", "KL", "other reading", "class prior", "result"]
    o.print_table(header, list(map(_row, results)), digits=3)
    if checks := [result.check for result in results if result.check]:
        rows = f"{checks[0].n_rows} {'simulated ' * is_simulated(settings.raw_data_dir)}high-vote rows"
        print(f"This is no validation: one member of each was scored on {rows}, such as it has learnt from.")


def adopt(
    sources: Annotated[
        list[str], Argument(metavar="SOURCE...", help="third-place, vipeegnet, or a source's TOML file.")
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
    settings_file: o.SettingsFile = None,
) -> None:
    """Make members of a team's published weights, instead of training.

    Each source is blended by its published rule. Several, and your own blend, get equal shares of a geometric mean.
    """
    from bihemi.delivery.laptop.download import download_file
    from bihemi.hms.adoption.adopting import Adoption
    from bihemi.hms.adoption.checking import Checker
    from bihemi.hms.adoption.converting import waiting_dir
    from bihemi.hms.adoption.source import load_source

    settings, errors = load_settings(settings_file), []
    checker = None if no_check else Checker(settings.raw_data_dir, waiting_dir(settings) / "data", download_file)
    for source in [load_source(name) for name in dict.fromkeys(sources)]:
        try:
            with locked(waiting_dir(settings)):
                find_places = partial(_places, settings, source, place)
                adoption = Adoption(settings, source, find_places, afresh=place is not None, n_members=members)
                _print_plan(adoption, with_commands=dry_run)
                adoption.check_disk()
                if not dry_run:
                    results = adoption.run(checker, share)
                    _print_results(settings, results)
                    errors += [result.error for result in results if result.error]
        except BihemiError as error:  # the other sources are still worth having
            errors.append(str(error))
    if errors:
        raise BihemiError("\n".join(dict.fromkeys(errors)))
    if not dry_run:
        o.next_step(f"{settings.command('kaggle push')}, or {settings.command('classify FILE')}")
