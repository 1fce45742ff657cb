//! Reads past events, from a journal that a daemon may be writing.

use std::path::Path;

use anyhow::Context;
use rusqlite::{Connection, params};

use super::store::{FILE, open_to_read};
use crate::base::time::Stamp;

/// The types of event that are records of runs and outages.
pub(crate) const RECORDS: [&str; 3] = ["run_ended", "start_failed", "mains_restored"];

#[derive(Debug, Default)]
pub(crate) struct Filter {
    pub(crate) device: Option<String>,
    /// Empty for all.
    pub(crate) types: Vec<String>,
    pub(crate) since: Option<Stamp>,
    pub(crate) until: Option<Stamp>,
    /// Only the newest so many.
    pub(crate) last: Option<u32>,
}

fn unreadable(folder: &Path, error: &dyn std::fmt::Display) -> anyhow::Error {
    anyhow::anyhow!("cannot read the journal {}: {error}", folder.join(FILE).display())
}

fn open(folder: &Path) -> anyhow::Result<Connection> {
    let path = folder.join(FILE);
    if path.try_exists().is_ok_and(|exists| !exists) {
        return Err(unreadable(
            folder,
            &"there is none yet; it is made when the gateway first runs with this state_dir",
        ));
    }
    Ok(open_to_read(&path).map_err(|error| unreadable(folder, &error))?.0)
}

/// Writes the journal as it is at one moment to a new file.
pub(crate) fn back_up(folder: &Path, to: &Path) -> anyhow::Result<()> {
    anyhow::ensure!(!to.exists(), "{} is already there; give a new file's name", to.display());
    let db = open(folder)?;
    let partial = tempfile::NamedTempFile::new_in(std::path::absolute(to)?.parent().unwrap_or(to));
    let partial = partial.with_context(|| format!("cannot write {}", to.display()))?;
    db.execute("VACUUM INTO ?1", [partial.path().to_string_lossy()]).context("the backup failed")?;
    partial.as_file().sync_all()?;
    partial.persist_noclobber(to)?;
    Ok(())
}

/// Calls `each` with the matching events, oldest first.
pub(crate) fn read(
    folder: &Path,
    filter: &Filter,
    mut each: impl FnMut(serde_json::Value) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let failed = |error: &dyn std::fmt::Display| unreadable(folder, error);
    let db = open(folder)?;
    let device = if filter.device.is_some() { "device = ?1" } else { "?1 IS NULL" };
    let matching = format!(
        "FROM events WHERE {device} AND (?2 = '[]' OR type IN (SELECT value FROM json_each(?2))) AND ts >= ?3 AND ts < ?4"
    );
    let sql =
        format!("SELECT json FROM events WHERE id IN (SELECT id {matching} ORDER BY id DESC LIMIT ?5) ORDER BY id");
    let [since, until] = [filter.since.map_or(i64::MIN, |ts| ts.0), filter.until.map_or(i64::MAX, |ts| ts.0)];
    let mut select = db.prepare(&sql).map_err(|error| failed(&error))?;
    let mut rows = select.query(params![
        filter.device,
        serde_json::to_string(&filter.types)?,
        since,
        until,
        filter.last.map_or(-1, i64::from)
    ])?;
    while let Some(row) = rows.next().map_err(|error| failed(&error))? {
        each(serde_json::from_str(&row.get::<_, String>(0)?).map_err(|error| failed(&error))?)?;
    }
    Ok(())
}
