"""The teacher's scores on disk: one SQLite file, which any number of processes may share."""

import itertools
import json
import os
import sqlite3
import struct
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import Message
from tcpr_plugins.teacher.book import FAILED
from tcpr_plugins.teacher.cache.identity import FORMAT_VERSION, Identity

_SIGNATURE = b"TCPR"
_APPLICATION_ID = int.from_bytes(_SIGNATURE)
_APPLICATION_ID_END = 72  # Its place in the header of a SQLite file.
_NAME_IN_FOLDER = "teacher-scores.sqlite"
_SMALLEST_DATABASE = 512
_ROWS_A_QUERY = 500  # Old builds of SQLite take 999 values in a statement.
_WAIT = 0.25  # Seconds for SQLite to wait on a lock before Python gets a turn to notice Ctrl-C.
_IDENTITY = [field.name for field in fields(Identity) if field.name not in ("version", "former_fingerprint")]
_ADDED_IN_2 = {"teacher_fingerprint": "TEXT", "mixed": "INTEGER NOT NULL DEFAULT 0"}
_TABLES = (
    "identity (data TEXT NOT NULL, seed TEXT NOT NULL, teacher_name TEXT, teacher_content TEXT, "
    "teacher_description TEXT NOT NULL)",
    "scores (position INTEGER PRIMARY KEY, score REAL NOT NULL, seconds REAL NOT NULL, "
    "checksum INTEGER NOT NULL)",
    "verdicts (sampled INTEGER NOT NULL, student TEXT NOT NULL, passed INTEGER NOT NULL, "
    "PRIMARY KEY (sampled, student, passed))",
)
_TABLES_ADDED_IN_3 = (
    "failures (position INTEGER PRIMARY KEY, seconds REAL NOT NULL, checksum INTEGER NOT NULL)",
    "audits (audit TEXT NOT NULL, sampled INTEGER NOT NULL, student TEXT NOT NULL, passed INTEGER NOT NULL, "
    "scores TEXT NOT NULL, PRIMARY KEY (audit, student, passed, scores))",
    "findings (code TEXT PRIMARY KEY, text TEXT NOT NULL, fields TEXT NOT NULL)",
)


@dataclass(frozen=True)
class Cache:
    """Where the scores of one teacher on one pool are kept. The file is open only within a transaction."""

    path: Path
    identity: Identity

    @classmethod
    def at(cls, path: Any, identity: Identity) -> Self:
        """Name the file, or an existing folder to keep it in. Nothing is created yet."""
        if not isinstance(path, str | os.PathLike) or path == "":
            raise InputError(f"cache must be the path of a file, or None, not {path!r}.")
        file = Path(path).expanduser().absolute()
        return cls(file / _NAME_IN_FOLDER if file.is_dir() else file, identity)

    @contextmanager
    def reading(self) -> Iterator["Transaction | None"]:
        """Yield a view of the file, or None while there is nothing in it."""
        if not self.path.exists():
            yield None
            return
        with self._transaction("BEGIN") as transaction:
            yield None if transaction.matched_identity() is None else transaction

    @contextmanager
    def writing(self, *, often: bool = False) -> Iterator["Transaction"]:
        """Hold the file's one write lock, and commit at the end. The system frees it if the process dies.

        `often` says that there will be many commits before that, which are cheaper if they share a journal.
        """
        with self._transaction("BEGIN IMMEDIATE", keep_journal=often) as transaction:
            if (stored := transaction.matched_identity()) is None:
                transaction.create()
            else:
                transaction.migrate(stored)
            # Writing now shows up a read-only file or folder before the teacher has been paid.
            transaction.run(f"PRAGMA user_version = {FORMAT_VERSION}")
            yield transaction

    def stored_identity(self) -> Identity | None:
        """Return whose scores the file holds, be they anyone's, or None while there is nothing in it."""
        if not self.path.exists():
            return None
        with self._transaction("BEGIN") as transaction:
            return transaction.stored_identity()

    def refusal(self, reason: str, code: str = "", **fields: Any) -> InputError:
        return InputError(f"cache: {str(self.path)!r} {reason}", code=code, **fields)

    @contextmanager
    def _transaction(self, begin: str, *, keep_journal: bool = False) -> Iterator["Transaction"]:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            # SQLite takes a one-byte file, or a device, for an empty database and would write over it.
            if self.path.exists() and (
                not self.path.is_file() or 0 < self.path.stat().st_size < _SMALLEST_DATABASE
            ):
                raise _foreign(self)
            connection = sqlite3.connect(self.path, timeout=_WAIT, isolation_level=None)
        except (OSError, sqlite3.Error) as error:
            raise self.refusal(f"cannot be opened ({error}). Give a path that you can write to.") from error
        with closing(connection):
            transaction = Transaction(self, connection)
            if keep_journal:
                transaction.run("PRAGMA journal_mode = PERSIST")
            try:
                transaction.run(begin)
                yield transaction
                transaction.run("COMMIT")
            finally:
                if keep_journal:
                    with suppress(sqlite3.Error):  # A journal that is left behind is blank, and harmless.
                        connection.rollback()
                        connection.execute("PRAGMA journal_mode = DELETE")


@dataclass(frozen=True)
class Transaction:
    """The reads and writes of a cache."""

    cache: Cache
    connection: sqlite3.Connection

    def run(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        """Run one statement, waiting for as long as another process holds the lock."""
        while True:
            try:
                return self.connection.execute(statement, values).fetchall()
            except (sqlite3.Error, UnicodeDecodeError) as error:
                code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
                if code == sqlite3.SQLITE_NOTADB:
                    raise _foreign(self.cache) from error
                if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
                    raise _damaged(self.cache, error) from error
                if code != sqlite3.SQLITE_BUSY:
                    raise self.cache.refusal(
                        f"cannot be written ({error}). Free some space or fix its permissions."
                    ) from error

    def stored_identity(self) -> Identity | None:
        """Return whose scores the file holds, or None if it is new."""
        [(application,)], [(version,)] = self.run("PRAGMA application_id"), self.run("PRAGMA user_version")
        if application != _APPLICATION_ID:
            if application or version or self.run("SELECT 1 FROM sqlite_master"):
                raise _foreign(self.cache)
            return None
        if version > FORMAT_VERSION:
            raise self.cache.refusal(
                f"has format version {version}, newer than this release's {FORMAT_VERSION}. "
                "Upgrade tcpr-plugins."
            )
        columns = [name for name in _IDENTITY if version != 1 or name not in _ADDED_IN_2]
        rows = self.run(f"SELECT {', '.join(columns)} FROM identity")
        if len(rows) != 1:
            raise _damaged(self.cache, "it does not say whose scores it holds")
        return Identity(**dict(zip(columns, rows[0], strict=True)), version=version)

    def matched_identity(self) -> Identity | None:
        """Return `stored_identity`, having refused anyone's but the caller's."""
        stored = self.stored_identity()
        if stored and (conflict := self.cache.identity.conflict(stored)):
            reason = f"holds scores for {conflict}, or use a new cache."
            raise self.cache.refusal(reason, conflict.code, **conflict.fields)
        return stored

    def doubt(self) -> Message | None:
        """Say why the scores in the file may not be those of the caller's teacher."""
        stored = self.stored_identity()
        return self.cache.identity.doubt(stored) if stored else None

    def create(self) -> None:
        self.run(f"PRAGMA application_id = {_APPLICATION_ID}")
        for table in _TABLES:
            self.run(f"CREATE TABLE {table}")
        self._add_columns()
        self._add_tables()
        values = [getattr(self.cache.identity, name) for name in _IDENTITY]
        marks = ", ".join("?" * len(values))
        self.run(f"INSERT INTO identity ({', '.join(_IDENTITY)}) VALUES ({marks})", values)

    def migrate(self, stored: Identity) -> None:
        """Bring the file up to date. It takes today's fingerprint of a teacher that it has recognised."""
        caller = self.cache.identity
        if stored.version == 1:
            self._add_columns()
        if stored.version < 3:
            self._add_tables()
        is_former = caller.former_fingerprint and caller.former_fingerprint == stored.teacher_fingerprint
        if is_former or (stored.version == 1 and caller.recognises(stored)):
            self.set_fingerprint(caller.teacher_fingerprint)

    def lock(self) -> Any:
        """Take the write lock, unless it is held. Return what changes whenever another process writes."""
        if not self.connection.in_transaction:
            self.run("BEGIN IMMEDIATE")
        return self.run("PRAGMA data_version")

    def set_fingerprint(self, digest: str | None) -> None:
        self.run("UPDATE identity SET teacher_fingerprint = ?", (digest,))

    def adopt(self, identity: Identity) -> None:
        """Make the scores this teacher's."""
        settings = ", ".join(f"{name} = ?" for name in _IDENTITY)
        self.run(f"UPDATE identity SET {settings}", [getattr(identity, name) for name in _IDENTITY])

    def _add_tables(self) -> None:
        for table in _TABLES_ADDED_IN_3:
            self.run(f"CREATE TABLE {table}")

    def _is_current(self) -> bool:
        """An older file is read as it is, and has none of the later tables."""
        return bool(self.run("PRAGMA user_version") == [(FORMAT_VERSION,)])

    def _add_columns(self) -> None:
        for name, kind in _ADDED_IN_2.items():
            self.run(f"ALTER TABLE identity ADD COLUMN {name} {kind}")

    def check_structure(self) -> None:
        [(finding,)] = self.run("PRAGMA integrity_check(1)")
        if finding != "ok":
            raise _damaged(self.cache, " ".join(str(finding).split()))

    def positions(self, size: int) -> IntArray:
        """Return the rows of a pool of `size` that have an answer, in increasing order."""
        tables = ["scores", "failures"] if self._is_current() else ["scores"]
        selects = (f"SELECT position FROM {table} WHERE position BETWEEN 0 AND ?" for table in tables)
        found = self.run(f"{' UNION '.join(selects)} ORDER BY position", [size - 1] * len(tables))
        return np.array(found, np.int64).reshape(-1)

    def answers(self, positions: IntArray, *, failures: bool) -> tuple[FloatArray, FloatArray, int]:
        """Return these rows' scores and seconds, NaN if absent, and how many fail their checksum.

        With `failures`, a row that has failed is `FAILED`, whatever it scored later.
        """
        found, damaged = np.full((positions.size, 2), np.nan), 0
        places = {position: at for at, position in enumerate(positions.tolist())}
        sources = ["score, seconds, checksum FROM scores"]
        if failures and self._is_current():
            sources.append("-9e999, seconds, checksum FROM failures")  # SQLite's way to write minus infinity.
        for source, start in itertools.product(sources, range(0, positions.size, _ROWS_A_QUERY)):
            wanted = positions[start : start + _ROWS_A_QUERY].tolist()
            statement = f"SELECT position, {source} WHERE position IN ({', '.join('?' * len(wanted))})"
            for position, score, seconds, checksum in self.run(statement, wanted):
                is_whole = position in places and isinstance(score, float) and isinstance(seconds, float)
                if is_whole and checksum == _checksum(position, score, seconds):
                    found[places[position]] = score, seconds
                else:
                    damaged += 1
        return found[:, 0], found[:, 1], damaged

    def add_answers(self, positions: IntArray, scores: FloatArray, seconds: FloatArray) -> None:
        stored = self.stored_identity()
        if stored and not stored.mixed and not self.cache.identity.recognises(stored):
            self.run("UPDATE identity SET mixed = 1")
        # SQLite drops the sign of -0.0, which adding zero does here too, before the checksum is taken.
        for row in zip(positions.tolist(), (scores + 0.0).tolist(), seconds.tolist(), strict=True):
            if row[1] == FAILED:
                self.run("INSERT OR REPLACE INTO failures VALUES (?, ?, ?)", (*row[::2], _checksum(*row)))
            else:
                self.run("INSERT OR REPLACE INTO scores VALUES (?, ?, ?, ?)", (*row, _checksum(*row)))

    def findings(self) -> dict[str, Message]:
        rows = self.run("SELECT code, text, fields FROM findings") if self._is_current() else []
        try:
            return {code: Message(text, code, **json.loads(fields)) for code, text, fields in rows}
        except (TypeError, ValueError) as error:
            raise _damaged(self.cache, "a finding about its teacher cannot be read") from error

    def set_finding(self, code: str, finding: Message | None) -> None:
        self.run("DELETE FROM findings WHERE code = ?", (code,))
        if finding is not None:
            self.run(
                "INSERT INTO findings VALUES (?, ?, ?)", (code, str(finding), json.dumps(finding.fields))
            )

    def earlier_budgets(self, sampled: int) -> list[int]:
        """Return the smaller samples on which verdicts were given."""
        statement = "SELECT DISTINCT sampled FROM verdicts WHERE sampled < ? ORDER BY sampled"
        return [budget for (budget,) in self.run(statement, (sampled,))]

    def count_audits(self) -> tuple[int, int]:
        """Return how many different audits are on record, and how many different students they tried."""
        verdicts = set(self.run("SELECT sampled, student, passed FROM verdicts"))
        columns = "audit, scores, sampled, student, passed"
        rows = self.run(f"SELECT {columns} FROM audits") if self._is_current() else []
        # Earlier formats kept only verdicts. Two budgets, or two verdicts on one name, took two audits.
        earlier = Counter(verdict[:2] for verdict in verdicts - {row[2:] for row in rows})
        audits = {(sampled, repeat) for (sampled, _), count in earlier.items() for repeat in range(count)}
        students = {(name, repeat) for (_, name), count in earlier.items() for repeat in range(count)}
        tried = max(len({row[1] for row in rows}), len({row[3] for row in rows}))
        return len(audits) + len({row[0] for row in rows}), len(students) + tried

    def add_audit(self, audit: str, sampled: int, students: Iterable[tuple[str, bool, str]]) -> None:
        """Keep each student's name, verdict, and the digest of its scores."""
        for student, passed, scores in students:
            verdict = sampled, str(student).encode(errors="replace").decode(), passed
            self.run("INSERT OR IGNORE INTO verdicts VALUES (?, ?, ?)", verdict)
            self.run("INSERT OR IGNORE INTO audits VALUES (?, ?, ?, ?, ?)", (audit, *verdict, scores))


def is_cache(path: Path) -> bool:
    """Tell a cache by its header alone, without waiting for its lock."""
    with suppress(OSError), path.open("rb") as file:
        header = file.read(_APPLICATION_ID_END)
        return header.startswith(b"SQLite format 3") and header.endswith(_SIGNATURE)
    return False


def _checksum(position: int, score: float, seconds: float) -> int:
    return zlib.crc32(struct.pack("<qdd", position, score, seconds))


def _foreign(cache: Cache) -> InputError:
    return cache.refusal(
        "is not a cache of teacher scores, or its header is damaged. The file was not changed. Use another "
        "path."
    )


def _damaged(cache: Cache, cause: object) -> InputError:
    return cache.refusal(
        f"is damaged ({cause}). The file was not changed. Restore a backup, recover the scores with .recover "
        "in the sqlite3 shell, or use another path."
    )
