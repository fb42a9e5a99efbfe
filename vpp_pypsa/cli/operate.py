"""`vpp-pypsa operate`: from an award to set-points, and the state that the next job starts from."""

import warnings
from argparse import Namespace

import pandas as pd

from vpp_pypsa.bid.storage import load_bid, load_schedule
from vpp_pypsa.cli.console import print_notes
from vpp_pypsa.cli.feeders import feeder_of_options, files_of
from vpp_pypsa.cli.outputs import check_file, check_folder
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.operation.operator import Operator, check_bid
from vpp_pypsa.operation.replay import replay
from vpp_pypsa.read.profiles.forecast import read_profiles
from vpp_pypsa.report.tables import write_csv
from vpp_pypsa.studies.view import counted

FILES = ("set_points.csv", "replay.csv", "state.json")


def execute(arguments: Namespace) -> None:
    """Operate the award, and check a whole day in pandapower."""
    check_folder(arguments.output)
    set_points_path, replay_path, state_path = paths = [arguments.output / name for name in FILES]
    for path in paths:
        check_file(path, files_of(vars(arguments)))
    bid, schedule = load_bid(arguments.bid), load_schedule(arguments.schedule)
    feeder = feeder_of_options(arguments)
    print_notes(feeder.notes)
    try:
        check_bid(feeder, bid)
    except InputError as error:
        raise InputError(
            f"{arguments.bid}: {error} `operate` needs the file that `bid` wrote with --private or "
            "without --public, and every option for the feeder that it was given, --start too."
        ) from error
    operator = Operator(feeder, bid, schedule, resume=arguments.resume)
    snapshots = _due(feeder, operator.state.periods_done, arguments)
    observed = _observed(feeder, snapshots, arguments)
    if snapshots[-1] == feeder.snapshots[-1]:
        set_points = operator.run(observed)
    else:
        set_points = pd.DataFrame([operator.step(row) for _, row in observed.iterrows()])
    day = None
    if len(snapshots) == len(feeder.snapshots):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VppWarning)  # the operator has said it
            day = replay(feeder, bid, schedule, observed, set_points=set_points)

    write_csv(_timed(set_points), set_points_path)
    if day is None:
        replay_path.unlink(missing_ok=True)  # an earlier run's would pass for this one's
    else:
        write_csv(_timed(day.periods.join(day.excess.add_suffix("_excess"))), replay_path)
    operator.save(state_path)  # last, so that no state exists whose set-points do not
    print(f"Wrote the set-points of {counted(len(snapshots), 'period')} to {set_points_path}.")
    if day is not None:
        print(f"In pandapower's power flow: {day!r}. See {replay_path}.")
    option = "--start" if operator.snapshot is None else "--resume"
    print(f"Go on from here with {option} {state_path}")


def _due(feeder: Feeder, done: int, arguments: Namespace) -> pd.Index:
    """The periods to operate now."""
    left = feeder.snapshots[done:]
    if not len(left):
        raise InputError(
            f"{arguments.resume} has all {done} periods done. For the next day, give it as --start "
            "to `bid` and to `operate`."
        )
    if arguments.periods is not None and not 1 <= arguments.periods <= len(left):
        raise InputError(
            f"--periods is {arguments.periods}, with {len(left)} left. Give 1 to {len(left)}."
        )
    return left[: arguments.periods]


def _observed(feeder: Feeder, snapshots: pd.Index, arguments: Namespace) -> pd.DataFrame:
    """What happened in these periods. The file may hold others too."""
    if arguments.observed is None:
        return pd.DataFrame(index=snapshots)
    timed = isinstance(snapshots, pd.DatetimeIndex)
    found = read_profiles(
        feeder.net,
        arguments.observed,
        timezone=arguments.timezone,
        period=pd.Timedelta(hours=feeder.hours).round("ms")
        if not timed or len(snapshots) == 1
        else None,
        dayfirst=arguments.dayfirst,
        snapshots=snapshots if timed else None,
    )
    print_notes(found.notes)
    if len(found.frame) == len(feeder.snapshots):
        return found.frame.set_axis(feeder.snapshots).loc[snapshots]
    if len(found.frame) != len(snapshots):
        raise InputError(
            f"{arguments.observed} has {counted(len(found.frame), 'row')}. Give one for each of "
            f"the {counted(len(snapshots), 'period')} to operate, or for each of the whole day."
        )
    return found.frame.set_axis(snapshots)


def _timed(frame: pd.DataFrame) -> pd.DataFrame:
    name = "time" if isinstance(frame.index, pd.DatetimeIndex) else "period"
    return frame.rename_axis(name).reset_index()
