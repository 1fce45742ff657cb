//! What a scan has found, as a config and as advice. Pure.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::Finding;
use crate::config::{LineSpec, MAX_PER_BUS, Port};
use crate::modbus::{Address, rtu_pdu};

/// One pass over the addresses, at one baud rate.
#[derive(Debug)]
pub(crate) struct Pass {
    pub(crate) line: LineSpec,
    pub(crate) findings: BTreeMap<Address, Finding>,
    pub(crate) echo: bool,
    /// What was heard while nothing was asked.
    pub(crate) unasked: Vec<u8>,
    /// Valid frames that answered nothing of ours.
    pub(crate) foreign: u64,
    /// The bytes of garbled replies.
    pub(crate) garbage: Vec<u8>,
}

impl Pass {
    fn identified(&self) -> usize {
        self.findings.values().filter(|finding| matches!(finding, Finding::Models(..))).count()
    }

    pub(crate) fn hears_a_master(&self) -> bool {
        self.unasked.windows(8).any(|frame| frame[0] != 0 && rtu_pdu(frame).is_some()) || self.foreign > 2
    }

    fn place(&self) -> String {
        if matches!(self.line.port, Port::Serial(_)) { format!(" at {}", self.line.wire) } else { String::new() }
    }

    /// `any_clean`: some pass has had a good reply, so the wires themselves are right.
    fn advice(&self, any_clean: bool) -> Vec<String> {
        let place = self.place();
        let mut advice = Vec::new();
        if self.hears_a_master() {
            return vec![format!(
                "another master is polling this line{place}; RS485 allows only one, so disconnect it first"
            )];
        }
        if self.unasked.len() > 4 {
            advice.push(format!("the line is not silent{place}: another master at another baud rate, or noise from missing bias or termination"));
        }
        if self.echo {
            advice.push("the adapter echoes each request, so the bus needs echo = true".into());
        }
        let garbled: Vec<String> = self
            .findings
            .iter()
            .filter(|(_, finding)| **finding == Finding::Garbled)
            .map(|(address, _)| address.to_string())
            .collect();
        let rails = self.garbage.iter().filter(|byte| matches!(byte, 0x00 | 0xFF)).count();
        let cause = match () {
            () if any_clean => "two slaves may share that address; disconnect one, and change its address",
            () if rails * 2 > self.garbage.len() => {
                "the polarity may be wrong, so swap A and B; or the baud rate is, so try --baud all"
            }
            () if garbled.len() * 2 > self.findings.len() && garbled.len() > 1 => {
                "the baud rate, parity or A/B polarity may be wrong; try --baud all, --parity, or swapping A and B"
            }
            () => "two slaves may share that address, or the baud rate, parity or A/B polarity is wrong",
        };
        advice.extend(
            (!garbled.is_empty())
                .then(|| format!("garbled replies from address {}{place}: {cause}", garbled.join(", "))),
        );
        for (address, finding) in &self.findings {
            if let Finding::Models(_, Some(doubt)) = finding {
                advice.push(format!("the model at address {address} is unsure, so check its nameplate. {doubt}"));
            }
            if let Finding::Stranger(why) = finding {
                let why =
                    why.as_deref().unwrap_or("it is none of the built-in models, and needs a profile of your own");
                advice.push(format!("address {address} answers{place}, but is not identified: {why}"));
            }
        }
        advice
    }
}

/// What the installer should know; never empty if nothing was identified.
pub(crate) fn advice(passes: &[Pass]) -> Vec<String> {
    let any_clean = passes
        .iter()
        .flat_map(|pass| pass.findings.values())
        .any(|finding| matches!(finding, Finding::Models(..) | Finding::Stranger(_)));
    let mut advice: Vec<String> = Vec::new();
    for line in passes.iter().flat_map(|pass| pass.advice(any_clean)) {
        advice.extend((!advice.contains(&line)).then_some(line));
    }
    if passes.iter().flat_map(|pass| pass.findings.values()).all(|finding| *finding == Finding::Nobody)
        && !passes.iter().any(Pass::hears_a_master)
    {
        advice.push("nothing answers. Swap A and B, as wrong polarity is the usual cause; check the controller's power, and its baud rate and address at the panel; then try --baud all or --addresses 1-247".into());
    }
    advice
}

/// A config for the pass that found most; `None` if none found anything. It never turns control on.
pub(crate) fn config(passes: &[Pass], broker: &str) -> Option<String> {
    let best = passes.iter().rev().max_by_key(|pass| pass.identified()).filter(|pass| pass.identified() > 0)?;
    let LineSpec { port, wire, rs485, .. } = &best.line;
    let quote = |text: String| serde_json::Value::from(text);
    let mut text = format!(
        "# Found by `genset2mqtt scan`. Control is off; see `control` to allow commands.\n\n[mqtt]\nurl = {}\n",
        quote(broker.into())
    );
    write!(text, "\n[buses.line]\nport = {}\n", quote(port.to_string())).ok()?;
    if matches!(port, Port::Serial(_)) {
        write!(text, "baud = {}\nparity = \"{}\"\nstop_bits = {}\n", wire.baud(), wire.parity(), wire.stop_bits())
            .ok()?;
    }
    text.extend(
        [(best.echo, "echo = true\n"), (*rs485, "rs485 = true\n")].iter().filter(|(on, _)| *on).map(|(_, line)| *line),
    );
    let mut count = 0;
    for pass in passes {
        for (address, finding) in &pass.findings {
            let Finding::Models(models, doubt) = finding else { continue };
            let (model, names) =
                (models.first()?, models.iter().map(|model| model.name.as_str()).collect::<Vec<_>>().join(", "));
            if !std::ptr::eq(pass, best) {
                write!(text, "\n# Address {address} ({names}) answers{}. A line has one rate: set it to {wire} at its panel, and scan again.\n", pass.place()).ok()?;
                continue;
            }
            count += 1;
            if count > MAX_PER_BUS || address.get() > model.limits.max_address {
                write!(text, "\n# Address {address} ({names}) is past the {MAX_PER_BUS} devices of a bus, or past its model's addresses.\n").ok()?;
                continue;
            }
            let doubt =
                doubt.as_ref().map(|doubt| format!("# UNSURE: check the nameplate. {doubt}\n")).unwrap_or_default();
            write!(
                text,
                "\n{doubt}[devices.{}_{address}]\nbus = \"line\"\nprofile = \"{}\"\naddress = {address}\n",
                model.model.kind, model.name
            )
            .ok()?;
        }
    }
    Some(text)
}
