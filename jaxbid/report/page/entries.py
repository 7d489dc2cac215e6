"""All that a page holds about one file, as plain JSON. Every text passes through `printable` here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbid.report import appearance
from jaxbid.report.page import budgets, encoding, kernels, shapes, wording
from jaxbid.report.page.planes import Planes
from jaxbid.report.page.subject import Commands, Subject
from jaxbid.report.page.view import view
from jaxbid.report.text import printable

Entry = dict[str, Any]


def of_result(subject: Subject, commands: Commands, budget: int = budgets.ONE_RESULT) -> Entry:
    """Its "pictures" can be taken away without harm to the rest."""
    is_unchanged = _is_unchanged(subject)
    facts = wording.facts(subject, is_unchanged)
    entry = without_result(subject.name, subject.status, subject.notes) | {
        **wording.standing(subject, is_unchanged)._asdict(),
        "isUnchanged": is_unchanged,
        "gain": subject.predicted_gain,
        "facts": [[printable(heading), printable(text)] for heading, text in facts.items()],
        "candidates": [
            _candidate(subject, each) | {"command": command}
            for each, command in zip(subject.candidates, commands.candidates, strict=True)
        ],
        "how": printable(commands.how),
        "shell": commands.shell,
        # No strength changes a picture that is left as it is.
        "variants": [] if is_unchanged else list(commands.variants.items()),
        "ownPage": commands.own_page,
        "regionCommand": commands.region,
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


def _is_unchanged(subject: Subject) -> bool:
    if subject.status != "unreliable" or subject.predicted_gain:
        return subject.status == "already_sharp"
    is_point = any(each.chosen and np.size(each.psf) == 1 for each in subject.candidates)
    # A given PSF has no candidates, and those of a stack speak only for its first part.
    return (is_point and not subject.psf_axes) or Planes(subject).are_unchanged()


def _candidate(subject: Subject, candidate: Any) -> dict[str, Any]:
    psf = np.asarray(candidate.psf, float)
    if psf.size == 1:
        blur, about = "No blur", ["The picture is left as it is"]
    else:
        blur = shapes.describe(psf, appearance.is_from_bottom(subject.picture))
        about = [
            *wording.forecast(candidate.predicted_gain, candidate.risk),
            printable(candidate.origin[:1].upper() + candidate.origin[1:]),
            f"Tone curve: {wording.tone_curve(candidate.gamma)}",
        ]
    return {"blur": blur, "about": about, "isChosen": bool(candidate.chosen)}
