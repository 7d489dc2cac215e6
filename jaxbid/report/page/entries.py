"""All that a page holds about one file, as plain JSON. Every text passes through `printable` here."""

from collections.abc import Sequence
from typing import Any

from jaxbid.report.page import budgets, encoding, kernels, wording
from jaxbid.report.page.subject import Commands, Subject
from jaxbid.report.page.view import view
from jaxbid.report.text import printable

Entry = dict[str, Any]


def of_result(subject: Subject, commands: Commands, budget: int = budgets.ONE_RESULT) -> Entry:
    """Its "pictures" can be taken away without harm to the rest."""
    entry = without_result(subject.name, subject.status, subject.notes) | {
        "gain": subject.predicted_gain,
        "facts": [[printable(heading), printable(text)] for heading, text in wording.facts(subject).items()],
        "candidates": [
            {
                "origin": printable(each.origin[:1].upper() + each.origin[1:]),
                "gain": float(each.predicted_gain),
                "curve": wording.tone_curve(each.gamma),
                "isChosen": bool(each.chosen),
                "command": command,
            }
            for each, command in zip(subject.candidates, commands.candidates, strict=True)
        ],
        "how": commands.how,
        "variants": list(commands.variants.items()),
        "ownPage": commands.own_page,
        "regionCommand": list(commands.region),
    }
    others = subject.other_psfs.items()
    pictures = {
        "candidates": kernels.of_candidates(subject),
        "otherPsfs": [figure for caption, psf in others for figure in kernels.figures(subject, psf, caption)],
    }
    spare = budget - len(encoding.as_json([entry, pictures]))
    return entry | {"pictures": pictures | view(subject, spare)}


def without_result(name: str, status: str, notes: Sequence[str] = ()) -> Entry:
    return {
        "name": printable(name),
        "status": status,
        **wording.STANDINGS[status]._asdict(),
        "notes": [printable(note) for note in notes],
    }
