"""What a cache must have in common with a call before its scores may be used."""

from dataclasses import dataclass, replace

from tcpr_plugins.base.messages import Message, option

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Identity:
    """The data, seed and teacher behind some scores.

    Attributes:
        data: The fingerprint of the rows and their queries.
        seed: The seed of the sample, in decimal.
        teacher_name: The name that the user gave the teacher.
        teacher_content: A digest of part of the teacher, such as its file. It can only rule a teacher out.
        teacher_description: What its adapter calls it; for a function, its name.
        teacher_fingerprint: A digest of everything that decides its scores, if its adapter gives one.
        mixed: Some of the scores were added by a teacher that could not be told to be this one.
        version: The format of the cache that this was read from.
        former_fingerprint: What an earlier release took for `teacher_fingerprint`. It is never stored.
    """

    data: str
    seed: str
    teacher_name: str | None
    teacher_content: str | None
    teacher_description: str
    teacher_fingerprint: str | None = None
    mixed: bool = False
    version: int = FORMAT_VERSION
    former_fingerprint: str | None = None

    def conflict(self, stored: "Identity") -> Message | None:
        """Say what rules the stored scores out, if anything does."""
        if stored.data != self.data:
            text = (
                "other data: the values, order, columns, type or queries of X have changed. Pass the same X"
            )
            return Message(text, "other_data")
        if stored.seed != self.seed:
            return Message(f"seed {stored.seed}, not {self.seed}. Pass the same seed", "other_seed")
        if (was := stored.teacher_name) != (now := self.teacher_name):
            text = f"another teacher: {option('teacher_name')} was {was!r} and is now {now!r}"
            fix = "Pass the same name" if was else f"To name the cache, pass {_adoption()}"
            return Message(f"{text}. {fix}", "other_teacher_name", was=was, now=now)
        if self._same_digest(stored) is False:
            text = f"another teacher, {stored.teacher_description}, with different content or scoring options"
            fix = (
                f"If only a library's version has changed, pass {_adoption()}. Otherwise pass the same model"
            )
            return Message(f"{text}. {fix}", "other_teacher")
        return None

    def for_adoption(self, stored: "Identity") -> "Identity":
        """Return an identity that differs from the stored one only in what adoption cannot excuse."""
        return replace(
            stored, data=self.data, seed=self.seed, teacher_name=stored.teacher_name and self.teacher_name
        )

    def recognises(self, stored: "Identity") -> bool:
        """Tell whether something shows that the teacher is the stored one: its name, or its fingerprint."""
        # Version 1 kept no fingerprint, but its digest of a booster or an estimator holds as much.
        comparable = self.teacher_fingerprint and (stored.teacher_fingerprint or stored.version == 1)
        return bool(self.teacher_name or (comparable and self._same_digest(stored)))

    def doubt(self, stored: "Identity") -> Message | None:
        """Say why the stored scores may be another teacher's, unless the cache can vouch for them."""
        if self.recognises(stored) and not stored.mixed:
            return None
        was, now = stored.teacher_description, self.teacher_description
        if self.recognises(stored):
            code, cause = "mixed_cache", "some of them came from an unidentified teacher"
        else:
            code, cause = (
                "unknown_teacher",
                (f"the cache cannot tell whether they came from this teacher, {now!r}"),
            )
            cause += "" if was == now else f" (they were saved for {was!r})"
        return Message(
            f"Cached scores are being reused, but {cause}. If they came from another teacher, the result is "
            f"invalid. To check, pass {option('verify', 20)}, which scores 20 of those rows again. To avoid "
            f"this warning, give the teacher a {option('teacher_name')}, and change the name whenever its "
            f"scores would change. To add the name to this cache, also pass {_adoption()}.",
            code,
        )

    def _same_digest(self, stored: "Identity") -> bool | None:
        """Compare the best digests that both have. None if they have none in common."""
        if self.teacher_fingerprint and stored.teacher_fingerprint:
            return stored.teacher_fingerprint in (self.teacher_fingerprint, self.former_fingerprint)
        if self.teacher_content and stored.teacher_content:
            return self.teacher_content == stored.teacher_content
        return None


def _adoption() -> str:
    return f"{option('verify', 50)} and {option('adopt_cache', True)}"
