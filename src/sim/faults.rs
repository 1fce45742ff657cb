//! What a bad line does to a reply.

use std::collections::BTreeMap;

use crate::modbus::{rtu_frame, rtu_pdu};
use crate::words::words;

words! {
    LineFault {
        /// The request is obeyed, but no reply comes.
        Lost = "lost",
        /// The reply comes after the usual time-out.
        Late = "late",
        Crc = "crc",
        Short = "short",
        /// The reply bears another slave's address.
        Foreign = "foreign",
        /// A 00 or FF before and after.
        Stray = "stray",
        /// In three pieces, 20 ms apart.
        Pieces = "pieces",
    }
}

#[derive(Debug)]
pub(crate) struct Faults {
    /// The share of replies that each strikes.
    pub(crate) rates: BTreeMap<LineFault, f64>,
    random: fastrand::Rng,
}

impl Faults {
    pub(crate) fn new(seed: u64) -> Self {
        Self { rates: BTreeMap::new(), random: fastrand::Rng::with_seed(seed) }
    }

    /// `kind=share`, as in `crc=0.1`; a bare kind strikes always.
    pub(crate) fn parse(text: &str) -> Result<(LineFault, f64), String> {
        let (kind, share) = text.split_once('=').unwrap_or((text, "1"));
        let share = share.trim().parse().ok().filter(|share| (0.0..=1.0).contains(share));
        Ok((kind.parse()?, share.ok_or("a fault's share runs from 0 to 1, as in crc=0.1")?))
    }

    /// Picks the fault, if any, for an RTU frame, and changes the frame if that is what the fault does.
    pub(super) fn strike(&mut self, frame: &mut Vec<u8>) -> Option<LineFault> {
        let mut dice = self.random.f64();
        let (fault, _) = self.rates.iter().find(|(_, share)| {
            dice -= **share;
            dice < 0.0
        })?;
        match fault {
            LineFault::Lost => frame.clear(),
            LineFault::Crc => {
                let at = self.random.usize(..frame.len());
                frame[at] ^= 1 << self.random.u8(..8);
            }
            LineFault::Short => frame.truncate(self.random.usize(2..frame.len() - 1)),
            LineFault::Foreign => *frame = rtu_frame(frame[0] % 247 + 1, rtu_pdu(frame)?),
            LineFault::Stray => *frame = [&[0x00][..], frame, &[0xFF]].concat(),
            LineFault::Late | LineFault::Pieces => {}
        }
        Some(*fault)
    }
}
