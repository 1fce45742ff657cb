//! `health`: whether the running gateway is well, for a container's health check.

use std::io::Write;
use std::path::Path;

use crate::gateway::Pulse;

pub(super) async fn run(config: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    Pulse::take(config).await?;
    Ok(writeln!(out, "ok")?)
}
