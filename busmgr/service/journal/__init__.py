"""Events in an SQLite file: its format, the daemon's writing of it, and queries."""

from busmgr.service.journal.format import JournalError
from busmgr.service.journal.query import Query, search
from busmgr.service.journal.recorder import Journal

__all__ = ["Journal", "JournalError", "Query", "search"]
