"""The folder of an unfinished output, from which a run can resume.

`record.json` says what is being computed. Each `done-*.log` has a line "tile checksum" for every
tile that its process has written.
"""

import json
import uuid
from pathlib import Path
from typing import Any

FORMAT = 1


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._log: Path | None = None

    def start(self, record: dict[str, Any]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / "record.draft"
        draft.write_text(json.dumps({"format": FORMAT} | record, indent=1), "utf-8")
        draft.replace(self.folder / "record.json")

    def record(self) -> dict[str, Any] | None:
        """None if no run was started here."""
        try:
            record = json.loads((self.folder / "record.json").read_bytes())
            version = record["format"]
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"the record in {self.folder} is damaged; start over") from None
        if version != FORMAT:
            raise ValueError(
                f"the record in {self.folder} has format {version}, and this version of "
                f"fastdenoise reads format {FORMAT}; upgrade, or start over"
            )
        return dict(record)

    def done(self) -> dict[int, int]:
        """Checksums by tile. A line that a kill cut short does not count."""
        logs = (log.read_bytes().split(b"\n")[:-1] for log in self.folder.glob("done-*.log"))
        lines = (line.split() for log in logs for line in log)
        return {int(w[0]): int(w[1]) for w in lines if len(w) == 2 and all(map(bytes.isdigit, w))}

    def note(self, number: int, checksum: int) -> None:
        # A log for each process, as appends from several nodes can interleave.
        self._log = self._log or self.folder / f"done-{uuid.uuid4().hex}.log"
        with self._log.open("a") as log:
            log.write(f"{number} {checksum}\n")
