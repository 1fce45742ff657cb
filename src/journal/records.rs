//! The tables that outlast events: records of runs, outages and services; and periods, such as defects and gaps.

use rusqlite::{Connection, params};

use crate::base::time::Stamp;
use crate::device::{Event, Period, Trace, What};

/// The types of event that are kept as records.
pub(crate) const KEPT: [&str; 4] = ["run_ended", "start_failed", "mains_restored", "service_done"];
/// For each device: ten years at over fifty a day. Their age is never looked at, as a wrong clock would wipe them.
const MAX_RECORDS: i64 = 200_000;
/// For each alarm or reason of each device, so that one that chatters pushes out only its own past.
const MAX_PERIODS: i64 = 1000;

const TABLES: &str = "
    CREATE TABLE records (id INTEGER PRIMARY KEY, ts INTEGER NOT NULL, device TEXT NOT NULL, type TEXT NOT NULL, json TEXT NOT NULL, trace TEXT);
    CREATE INDEX records_by_device ON records (device);
    CREATE TABLE periods (device TEXT NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, label TEXT NOT NULL, began INTEGER NOT NULL, ended INTEGER NOT NULL);
    CREATE INDEX periods_by_name ON periods (device, name);
";

/// What the two tables hold, as far as the events of format 1 tell it.
const OLD_RECORDS: &str = "
    SELECT id, ts, device, type, json, NULL AS trace FROM events WHERE type IN ('run_ended', 'start_failed', 'mains_restored')";
const OLD_PERIODS: &str = "
    SELECT device, kind, name, label, began, ended FROM (
        SELECT device, json ->> 'severity' AS kind, json ->> 'alarm' AS name, json ->> 'label' AS label,
            CAST(round(unixepoch(json ->> 'since', 'subsec') * 1000) AS INTEGER) AS began, ts AS ended
        FROM (
            SELECT device, ts, json, row_number() OVER (PARTITION BY device, json ->> 'alarm' ORDER BY id DESC) AS place
            FROM events WHERE type = 'alarm_cleared' AND json_valid(json)
        ) WHERE place <= 1000
        UNION ALL
        SELECT device, 'gap', 'offline', '', began, ts FROM (
            SELECT device, type, ts, lag(type) OVER links AS before, lag(ts) OVER links AS began
            FROM events WHERE type IN ('online', 'offline') WINDOW links AS (PARTITION BY device ORDER BY id)
        ) WHERE type = 'online' AND before = 'offline' AND ts > began + 60000
    ) WHERE kind NOTNULL AND name NOTNULL AND label NOTNULL AND began NOTNULL ORDER BY ended";

/// What takes a journal from format 1 to 2.
pub(super) fn migration() -> String {
    format!("{TABLES} INSERT INTO records {OLD_RECORDS}; INSERT INTO periods {OLD_PERIODS};")
}

/// What lets a reader take format 1 for 2, and leaves the file as it is.
pub(super) fn stand_ins() -> String {
    format!("CREATE TEMP VIEW records AS {OLD_RECORDS}; CREATE TEMP VIEW periods AS {OLD_PERIODS};")
}

#[derive(Debug)]
pub(crate) struct Record {
    pub(crate) id: i64,
    pub(crate) ts: Stamp,
    pub(crate) device: String,
    /// The event, as it was published.
    pub(crate) json: String,
    pub(crate) trace: Option<String>,
}

impl Record {
    pub(crate) fn of(id: i64, event: &Event, json: &str) -> Option<Self> {
        let trace = match &event.what {
            What::RunEnded(run) | What::StartFailed(run) => {
                Some(&run.trace).filter(|trace| **trace != Trace::default())
            }
            What::MainsRestored { .. } | What::ServiceDone { .. } => None,
            _ => return None,
        };
        let trace = trace.and_then(|trace| serde_json::to_string(trace).ok());
        Some(Self { id, ts: event.ts, device: event.device.clone(), json: json.to_owned(), trace })
    }

    pub(super) fn insert(&self, db: &Connection) -> rusqlite::Result<()> {
        db.prepare_cached("INSERT OR IGNORE INTO records VALUES (?1, ?2, ?3, ?4 ->> 'type', ?4, ?5)")?
            .execute(params![self.id, self.ts.0, self.device, self.json, self.trace])?;
        let prune = format!(
            "DELETE FROM records WHERE id IN (SELECT id FROM records WHERE device = ?1 ORDER BY id DESC LIMIT -1 OFFSET {MAX_RECORDS})"
        );
        db.prepare_cached(&prune)?.execute([&self.device]).map(drop)
    }
}

pub(super) fn insert_period(db: &Connection, device: &str, period: &Period) -> rusqlite::Result<()> {
    let Period { kind, name, label, began, ended, .. } = period;
    db.prepare_cached("INSERT INTO periods VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?.execute(params![
        device,
        kind.word(),
        name,
        label,
        began.0,
        ended.unwrap_or(*began).0
    ])?;
    let prune = format!(
        "DELETE FROM periods WHERE rowid IN
            (SELECT rowid FROM periods WHERE device = ?1 AND name = ?2 ORDER BY rowid DESC LIMIT -1 OFFSET {MAX_PERIODS})"
    );
    db.prepare_cached(&prune)?.execute([device, name]).map(drop)
}

/// Copies the records that a damaged journal still gives, from its two ends. Gives how many.
pub(super) fn salvage(from: &Connection, to: &Connection) -> rusqlite::Result<usize> {
    let transaction = to.unchecked_transaction()?;
    let mut insert = to.prepare("INSERT OR IGNORE INTO records VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?;
    let mut count = 0;
    for direction in ["ASC", "DESC"] {
        let mut select = from.prepare(&format!("SELECT * FROM records ORDER BY id {direction}"))?;
        let rows = select.query_map([], |row| <(i64, i64, String, String, String, Option<String>)>::try_from(row))?;
        for row in rows.map_while(Result::ok).filter(|row| serde_json::from_str::<serde_json::Value>(&row.4).is_ok()) {
            count += insert.execute(row)?;
        }
    }
    transaction.commit()?;
    Ok(count)
}
