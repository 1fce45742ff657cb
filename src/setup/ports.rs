//! The serial ports that this machine has.

use std::path::{Path, PathBuf};

/// USB adapters, and the UARTs of a Pi and its HATs.
const KINDS: [&str; 5] = ["ttyUSB", "ttyACM", "ttyAMA", "ttySC", "serial0"];

fn entries(folder: &str) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> =
        Path::new(folder).read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Each once, by the name that stays the same when it is plugged in again, where it has one.
pub(super) fn list() -> Vec<String> {
    let is_serial = |path: &PathBuf| {
        path.file_name().is_some_and(|name| KINDS.iter().any(|kind| name.to_string_lossy().starts_with(kind)))
    };
    let mut seen = std::collections::BTreeSet::new();
    let all = entries("/dev/serial/by-id").into_iter().chain(entries("/dev").into_iter().filter(is_serial));
    all.filter(|path| path.canonicalize().is_ok_and(|real| seen.insert(real)))
        .map(|path| path.display().to_string())
        .collect()
}
