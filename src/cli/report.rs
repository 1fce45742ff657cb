//! `report`: the inspector's log.

use std::io::Write;

use crate::base::time::Stamp;
use crate::base::words::{Language, Units};
use crate::config::Secrets;
use crate::outlet::web::report::{self, Scope};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: super::ConfigArg,
    /// Only this device [default: every engine and transfer switch]
    #[arg(short, long)]
    device: Option<String>,
    /// From a date (2026-03-01), a time (2026-03-01T08:00) or a while ago (365d) [default: the first record]
    #[arg(long, value_name = "WHEN")]
    since: Option<Stamp>,
    /// Up to a date, a time or a while ago
    #[arg(long, value_name = "WHEN")]
    until: Option<Stamp>,
    /// en or zh [default: the config's]
    #[arg(long)]
    language: Option<Language>,
    /// metric or us [default: the config's]
    #[arg(long)]
    units: Option<Units>,
}

pub(super) fn run(args: Args, out: &mut impl Write) -> anyhow::Result<()> {
    let mut config = args.config.load(Secrets::Skip)?;
    config.language = args.language.unwrap_or(config.language);
    config.units = args.units.unwrap_or(config.units);
    let scope = Scope { device: args.device.map(|id| id.to_lowercase()), since: args.since, until: args.until };
    Ok(writeln!(out, "{}", report::write(&config, &scope, Stamp::now())?)?)
}
