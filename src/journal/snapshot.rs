//! A whole copy of the journal for Home Assistant's backups, which read the folder while the gateway writes to it.
//!
//! The app leaves the marker out of its backups. So a snapshot with no marker has come by a restore, and one with a
//! marker was left by a backup that was cut short, and is older than the journal.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use anyhow::Context;

use super::store::FILE;

const SNAPSHOT: &str = "snapshot.db";
const MARKER: &str = "snapshot.local";

fn remove(folder: &Path, name: &str) -> anyhow::Result<()> {
    let path = folder.join(name);
    match fs::remove_file(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => (removed.and_then(|()| File::open(folder)?.sync_all()))
            .with_context(|| format!("cannot remove {}", path.display())),
    }
}

/// Before there is a journal there is nothing to copy, and the backup goes on.
pub(crate) fn take(folder: &Path) -> anyhow::Result<()> {
    discard(folder)?;
    if !folder.join(FILE).exists() {
        return Ok(());
    }
    (File::create(folder.join(MARKER)).and_then(|_| File::open(folder)?.sync_all()))
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    super::history::back_up(folder, &folder.join(SNAPSHOT))
}

pub(crate) fn discard(folder: &Path) -> anyhow::Result<()> {
    remove(folder, SNAPSHOT)?;
    remove(folder, MARKER)
}

/// Before the journal is opened, puts a restored snapshot in place of the copy that was read while it changed.
pub(crate) fn settle(folder: &Path) -> anyhow::Result<()> {
    if folder.join(SNAPSHOT).exists() && !folder.join(MARKER).exists() {
        for side in ["-wal", "-shm", "-journal"] {
            remove(folder, &format!("{FILE}{side}"))?;
        }
        fs::rename(folder.join(SNAPSHOT), folder.join(FILE)).context("cannot restore the journal from its snapshot")?;
        tracing::info!("journal: it is restored from the backup's snapshot");
    }
    discard(folder)
}
