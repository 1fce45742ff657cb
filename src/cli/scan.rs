//! `scan`: a config on standard output, with progress and advice on standard error.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use indicatif::{ProgressBar, ProgressStyle};

use crate::config::Port;
use crate::modbus::{Address, Wire};
use crate::profile::{Profile, built_in_names};
use crate::scan::{self, report};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    line: super::LineArgs,
    /// The rates to try, as in 19200 or 4800,19200 or all [default: the models' factory rates]
    #[arg(short, long, value_name = "N", value_delimiter = ',')]
    baud: Vec<String>,
    /// The addresses to try, as in 1-32 or 1,5,20-24
    #[arg(short, long, value_name = "LIST", default_value = "1-32")]
    addresses: String,
    /// Until a reply's first byte
    #[arg(long, value_name = "TIME", default_value = "300ms", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// The broker to put in the config
    #[arg(long, value_name = "URL", default_value = "mqtt://localhost:1883")]
    mqtt: String,
}

fn addresses(list: &str) -> Result<Vec<Address>, String> {
    let mut all = BTreeSet::new();
    for range in list.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let numbers = Some(first.parse::<Address>()?.get()..=last.parse::<Address>()?.get())
            .filter(|numbers| !numbers.is_empty());
        all.extend(
            numbers
                .ok_or("a range of addresses goes upwards, as in 1-32")?
                .filter_map(|number| number.to_string().parse::<Address>().ok()),
        );
    }
    Ok(all.into_iter().collect())
}

pub(super) async fn run(args: Args, out: &mut impl Write) -> anyhow::Result<()> {
    let addresses = addresses(&args.addresses).map_err(|why| anyhow!("--addresses: {why}"))?;
    let models = built_in_names()
        .map(|name| Profile::named(name, &crate::base::document::read_file).map(Arc::new))
        .collect::<Result<Vec<_>, _>>()?;
    let mut bauds: Vec<u32> =
        models.iter().map(|model| model.wire.baud()).collect::<BTreeSet<_>>().into_iter().collect();
    if args.baud.iter().any(|baud| baud.eq_ignore_ascii_case("all")) {
        bauds.extend(Wire::BAUDS.into_iter().filter(|baud| !bauds.contains(baud)).collect::<Vec<_>>());
    } else if !args.baud.is_empty() {
        bauds = args
            .baud
            .iter()
            .map(|baud| baud.trim().parse())
            .collect::<Result<_, _>>()
            .context("--baud takes numbers, or all")?;
    }
    // A converter has a rate of its own.
    bauds.truncate(if matches!(args.line.port, Port::Serial(_)) { usize::MAX } else { 1 });
    let lines = bauds
        .into_iter()
        .map(|baud| args.line.spec(baud, Wire::default(), args.timeout))
        .collect::<Result<Vec<_>, _>>()?;

    let mut passes: Vec<scan::Pass> = Vec::new();
    for line in &lines {
        writeln!(std::io::stderr(), "Scanning {} addresses on {line}", addresses.len())?;
        let bar = ProgressBar::new(addresses.len() as u64)
            .with_style(ProgressStyle::with_template("[{bar:40}] {pos}/{len}")?.progress_chars("=> "));
        let pass = scan::pass(line, &addresses, &models, |done| bar.set_position(done as u64)).await;
        bar.finish_and_clear();
        passes.push(pass.map_err(|why| anyhow!(why))?);
        if passes.iter().any(scan::Pass::hears_a_master) {
            break;
        }
    }
    report::advice(&passes).iter().try_for_each(|line| writeln!(std::io::stderr(), "note: {line}"))?;
    Ok(out.write_all(report::config(&passes, &args.mqtt).context("no controller was identified")?.as_bytes())?)
}
