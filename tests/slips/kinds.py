"""The kinds of slip. Each gets a healthy, running server, and yields its details and its outcome.

It also applies the remedy, as far as an operator could: it corrects the settings or the clock,
frees the disk, or restores the files. The runner then starts the server, and expects all is well.
"""

import re
import resource
import shutil
from contextlib import suppress

from tests.clocks import DAY_MS
from tests.slips.site import RIGHT, SETTINGS, require
from tests.support import run

_STEPS_MS = [sign * days * DAY_MS for sign in (1, -1) for days in (2, 60, 365)]


def _under(table, line):
    return f"[{table}]\n", f"[{table}]\n{line}\n"


# The text to replace in the settings, its replacement, and the words that name the cause.
_WRONG_SETTINGS = [
    ("max_events = 2000", "max_events = 100", "max_events"),
    ('max_age = "1d"', 'max_age = "1s"', "max_age"),
    (SETTINGS, "", "--config"),
    ("[contexts.blocks]\nexcluding = true\n", "", "context blocks"),
    ("excluding = true\n", "", "context blocks"),
    ("[contexts.blocks]", "[contexts.blocked]", "context blocks"),
    ("[graphs.engagements]", "[graphs.engagement]", "engagements"),
    ("[graphs.posts]\n", "", "posts"),
    (*_under("graphs.engagements", 'topic = "other"'), "other"),
    (*_under("graphs.engagements", 'max_skew = "1s"'), "max_skew"),
    (*_under("erasures", 'topic = "other"'), "other"),
    *[
        (*_under(f"contexts.{name}", line), cause)
        for name in ("follows", "blocks")
        for line, cause in [
            ('topic = "other"', "other"),
            ('max_skew = "1s"', "max_skew"),
            ("max_changes = 1", "max_changes"),
        ]
    ],
]


def wrong_setting(site):
    old, new, cause = site.chance.choice(_WRONG_SETTINGS)
    yield f"{new!r} for {old[:30]!r}"
    site.stop_somehow()
    yield site.start_and_judge(cause, SETTINGS.replace(old, new))
    site.stop_somehow()
    if cause in ("max_events", "max_age"):
        site.dismiss_gaps()
    if (site.data / "graphs/engagement").exists():
        run("delete-graph", "engagement", "--data", site.data)


def move_to_kafka(site):
    """The operator may also delete the saved graphs, as the first refusal advises."""
    deletes_graphs = site.chance.random() < 0.5
    yield f"deleting the graphs: {deletes_graphs}"
    site.stop_somehow()
    if deletes_graphs:
        shutil.rmtree(site.data / "graphs")
    with site.restored_afterwards():
        yield site.start_and_judge("in the embedded log", flags=["--kafka", site.kafka])


def brief_clock_step(site):
    yield f"{(step_ms := site.chance.choice(_STEPS_MS)) // DAY_MS} days"
    site.clock.set(step_ms)
    site.send()
    require(site.judge("clock") == RIGHT, "A brief step changed the answers.")
    site.clock.set(0)
    yield site.judge("clock")
    site.stop_somehow()


def lasting_clock_step(site):
    yield f"{(step_ms := site.chance.choice(_STEPS_MS)) // DAY_MS} days"
    site.clock.set_for_good(step_ms, site.client)
    site.world.send(site.client)
    yield site.judge("clock")
    site.clock.set_for_good(0, site.client)
    site.judge("clock")
    site.stop_somehow()


def start_with_wrong_clock(site):
    yield f"{(step_ms := site.chance.choice(_STEPS_MS)) // DAY_MS} days"
    site.stop_somehow()
    site.clock.set(step_ms)
    yield site.start_and_judge("clock")
    site.stop_somehow()
    site.dismiss_gaps()
    site.clock.set(0)


def full_disk(site):
    """Another program fills the disk, and takes whatever the server frees."""
    restarts = site.chance.random() < 0.5
    yield f"with a restart: {restarts}"
    errors = []
    for _ in range(3):
        _fill(site.disk / "filler")
        errors += site.world.send(site.client)
    require(all("disk is full" in error for error in errors), f"The disk is not named: {errors}")
    outcome = site.judge("disk")
    if restarts:
        site.stop_somehow()
        _fill(site.disk / "filler")
        outcome = site.start_and_judge("disk|space")
    yield outcome
    (site.disk / "filler").unlink()
    if not restarts:
        site.send()
        site.require_healthy()


def _fill(file):
    with suppress(OSError), file.open("ab", buffering=0) as out:
        while True:
            out.write(bytes(2**20))


def failing_writes(site):
    """Every write to a file fails, as under a quota. This needs no disk of its own."""
    yield ""
    limits = resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    errors = site.world.send(site.client)
    require(errors and all("quota" in error for error in errors), f"No cause is named: {errors}")
    yield site.judge("quota")
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, limits)
    site.send()
    site.require_healthy()


def _flip_bit(content, chance):
    # Most of a SQLite file is zeros that nothing reads.
    places = [at for at, byte in enumerate(content) if byte] or range(len(content))
    content[chance.choice(places)] ^= 1 << chance.randrange(8)


def _overwrite_block(content, chance):
    at = chance.randrange(len(content))
    content[at : at + 4096] = chance.randbytes(len(content[at : at + 4096]))


def _truncate(content, chance):
    del content[chance.randrange(len(content)) :]


def _empty(content, chance):
    content.clear()


def _pick_file(site):
    """Each kind of file is as likely, however many there are of it. The log counts thrice."""
    files = sorted(each for top in (site.data, site.snapshots) for each in top.rglob("*"))
    by_kind = {}
    for file in files:
        if file.is_file() and file.stat().st_size and not file.name.endswith(".tmp"):
            by_kind.setdefault(re.sub(r"[\d-]", "", file.name), []).append(file)
    kinds = [*by_kind, *[kind for kind in by_kind if kind.startswith("log.")] * 2]
    return site.chance.choice(by_kind[site.chance.choice(kinds)])


def _cause_for(path, site):
    if path.is_relative_to(site.snapshots):
        return r"snapshot|version \d|context mutes"
    if path.name.startswith("log.sqlite"):
        return r"log\.sqlite|log has lost|deleted|damaged|Restore the log"
    return re.escape(path.name)


def damaged_file(site):
    site.stop_somehow()
    damage = site.chance.choice([_flip_bit, _flip_bit, _overwrite_block, _truncate, _empty])
    file = _pick_file(site)
    yield f"{damage.__name__} {file}"
    with site.restored_afterwards():
        content = bytearray(file.read_bytes())
        damage(content, site.chance)
        file.write_bytes(content)
        yield site.start_and_judge(_cause_for(file, site))


def deleted_file(site):
    site.stop_somehow()
    path = _pick_file(site)
    if path.parent != site.data and site.chance.random() < 0.3:
        path = path.parent
    yield str(path)
    with site.restored_afterwards():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
        yield site.start_and_judge(_cause_for(path, site))


KINDS = {
    "wrong setting": wrong_setting,
    "move to Kafka": move_to_kafka,
    "brief clock step": brief_clock_step,
    "lasting clock step": lasting_clock_step,
    "start with a wrong clock": start_with_wrong_clock,
    "full disk": full_disk,
    "failing writes": failing_writes,
    "damaged file": damaged_file,
    "deleted file": deleted_file,
}
WEIGHTS = {"wrong setting": 5, "damaged file": 7, "deleted file": 3}
"""These kinds have many forms, so they come more often than the others."""
