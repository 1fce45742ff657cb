//! Finds the controllers on a line. It only reads, and paces each address as the daemon would.

mod identify;
pub(crate) mod report;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::identify::{Finding, Identification};
pub(crate) use self::report::Pass;
use crate::base::time::{Clock, Mono, ms};
use crate::bus::Master;
use crate::config::{LineSpec, Port};
use crate::modbus::{Address, Fault};
use crate::profile::Profile;
use crate::schedule::{PACE, rest_after};

/// Long enough to hear another master, and to let every slave rest from whoever asked it last.
const LISTEN: Duration = PACE.saturating_mul(2);

/// `progress` is told how many addresses are settled. The error is worded for the installer.
pub(crate) async fn pass(
    line: &LineSpec,
    addresses: &[Address],
    models: &[Arc<Profile>],
    progress: impl Fn(usize),
) -> Result<Pass, String> {
    addresses.iter().try_for_each(|address| line.port.check_address(*address))?;
    let clock = Clock::start();
    let mut master = Master::open(line, clock).await?;
    let failed = |fault: &Fault| {
        if let Fault::Port { error, .. } = fault { format!("{} failed: {error}", line.port) } else { String::new() }
    };
    let unasked = master.listen(LISTEN).await.map_err(|fault| failed(&fault))?;
    let mut pass =
        Pass { line: line.clone(), findings: BTreeMap::new(), echo: false, unasked, foreign: 0, garbage: Vec::new() };
    // With each, when it may be asked again and how long it has been seen to take.
    let mut open: Vec<(Address, Identification, Mono, Duration)> =
        addresses.iter().map(|address| (*address, Identification::new(models), Mono::ZERO, ms(0))).collect();
    while !pass.hears_a_master() {
        let Some((address, identification, rested, slowest)) = open.iter_mut().min_by_key(|(.., rested, _)| *rested)
        else {
            break;
        };
        let address = *address;
        if let Some(question) = identification.question() {
            tokio::time::sleep_until(clock.instant(*rested)).await;
            // Some models answer an unknown address with silence, which need not be waited out once their speed is known.
            let is_known = identification.is_present() && !matches!(line.port, Port::ModbusTcp(_));
            master.line.timeout = if is_known { (*slowest * 2 + ms(40)).min(line.timeout) } else { line.timeout };
            let exchange = master.exchange(address, &question, Mono::MAX).await;
            match &exchange.result {
                Err(fault @ Fault::Port { .. }) => return Err(failed(fault)),
                Err(Fault::Crc | Fault::Truncated) => pass.garbage.extend(&master.heard),
                Err(Fault::Busy) => pass.unasked.extend(master.listen(ms(100)).await.unwrap_or_default()),
                _ => {}
            }
            *slowest =
                exchange.answered.map_or(*slowest, |answered| answered.saturating_sub(exchange.sent).max(*slowest));
            *rested = rest_after(&exchange);
            identification.learn(&exchange.result);
            pass.echo = master.echoed == Some(true);
            pass.foreign = master.extras.foreign + master.extras.foreign_requests;
        }
        if identification.question().is_none() {
            pass.findings.insert(address, identification.finding.clone());
            open.retain(|(other, ..)| *other != address);
            progress(pass.findings.len());
        }
    }
    Ok(pass)
}
