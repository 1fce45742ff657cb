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
    let usual = scan::usual_wires(&models);
    let plain = usual.iter().filter(|wire| wire.parity() == Wire::default().parity());
    let mut wires: Vec<(u32, Wire)> = match &args.baud[..] {
        [] if args.line.parity.is_none() => usual.iter().map(|wire| (wire.baud(), *wire)).collect(),
        [] => plain.map(|wire| (wire.baud(), *wire)).collect(),
        bauds if bauds.iter().any(|baud| baud.eq_ignore_ascii_case("all")) => {
            let first: Vec<u32> = plain.map(|wire| wire.baud()).collect();
            let rest = Wire::BAUDS.into_iter().filter(|baud| !first.contains(baud));
            first.iter().copied().chain(rest).map(|baud| (baud, Wire::default())).collect()
        }
        bauds => {
            let bauds = bauds.iter().map(|baud| baud.trim().parse().map(|baud| (baud, Wire::default())));
            bauds.collect::<Result<_, _>>().context("--baud takes numbers, or all")?
        }
    };
    // A converter has a rate of its own.
    wires.truncate(if matches!(args.line.port, Port::Serial(_)) { usize::MAX } else { 1 });
    let lines = wires.into_iter().map(|(baud, usual)| args.line.spec(baud, usual, args.timeout));
    let lines = lines.collect::<Result<Vec<_>, _>>()?;

    let bar =
        ProgressBar::new(0).with_style(ProgressStyle::with_template("[{bar:40}] {pos}/{len}")?.progress_chars("=> "));
    let passes = scan::passes(&lines, &addresses, &models, |line, done, count| {
        if done == 0 {
            bar.suspend(|| writeln!(std::io::stderr(), "Scanning {count} addresses on {line}").ok());
        }
        bar.set_length(count as u64);
        bar.set_position(done as u64);
    })
    .await;
    bar.finish_and_clear();
    let passes = passes.map_err(|why| anyhow!(why))?;
    report::advice(&passes).iter().try_for_each(|line| writeln!(std::io::stderr(), "note: {line}"))?;
    Ok(out.write_all(report::config(&passes, &args.mqtt).context("no controller was identified")?.as_bytes())?)
}
