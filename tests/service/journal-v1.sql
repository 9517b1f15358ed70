-- A journal of format 1. Every release must open it, so this file never changes.
PRAGMA application_id = 1112888141;
PRAGMA user_version = 1;
PRAGMA journal_mode = WAL;
CREATE TABLE events (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    time TEXT NOT NULL,
    event TEXT NOT NULL,
    line TEXT,
    reader TEXT,
    uid TEXT,
    json TEXT NOT NULL
);
CREATE TABLE progress (published INTEGER NOT NULL);
INSERT INTO progress VALUES (2);
INSERT INTO events VALUES
(1, 'a', '2026-01-01T08:00:00.000Z', 'line_up', 'lobby', NULL, NULL,
 '{"id": "a", "time": "2026-01-01T08:00:00.000Z", "event": "line_up", "line": "lobby"}'),
(2, 'b', '2026-01-01T09:00:00.123Z', 'card_arrived', 'lobby', 'front-door', '1EA68671',
 '{"id": "b", "time": "2026-01-01T09:00:00.123Z", "event": "card_arrived", "line": "lobby", "reader": "front-door", "uid": "1EA68671"}'),
(3, 'c', '2026-01-02T00:00:00.000Z', 'card_arrived', 'yard', 'Café', '88041122',
 '{"id": "c", "time": "2026-01-02T00:00:00.000Z", "event": "card_arrived", "line": "yard", "reader": "Caf\u00e9", "uid": "88041122", "partial": true}'),
(4, 'd', '2026-01-03T10:00:00.000Z', 'line_down', 'yard', NULL, NULL,
 '{"id": "d", "time": "2026-01-03T10:00:00.000Z", "event": "line_down", "line": "yard", "reason": "unplugged"}');
