//! The line guard: keeps the silence between frames, and lets through only the checked reply to the request at hand.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tracing::trace;

use super::codec::Codec;
use super::habit::Habit;
use super::matcher::{Expected, Matcher, overhear};
use super::transport::{self, Opened};
use crate::config::{LineSpec, Port};
use crate::modbus::{Address, Exchange, Fault, Hex, Request, rtu_frame, rtu_pdu, tcp_frame};
use crate::time::{Clock, Mono, ms, secs};

/// The quiet that ends a frame which nobody is waiting for. USB adapters deliver in pieces, 20 ms apart or so.
const SETTLE: Duration = ms(40);
/// How long a line may babble before a request is given up.
const MAX_BABBLE: Duration = ms(700);
/// For so long after another master was heard, noise before a reply voids it.
pub(super) const WARY_FOR: Duration = secs(60);
const MAX_UNASKED: usize = 2048;
/// Added to a sleep through a reply, so that its last byte has got through the driver.
const SLACK: Duration = Duration::from_micros(300);

/// What came that was not asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Extras {
    pub(crate) late: u64,
    pub(crate) foreign: u64,
    pub(crate) foreign_requests: u64,
    pub(crate) stray_bytes: u64,
}

pub(crate) struct Guard {
    port: Opened,
    pub(crate) line: LineSpec,
    pub(super) clock: Clock,
    codec: Option<Codec>,
    /// When a byte last passed, either way.
    last_byte: Mono,
    transaction: u16,
    /// The slaves that owe a reply.
    overdue: BTreeSet<u8>,
    /// What came behind the last exchange.
    unasked: Vec<u8>,
    /// Until when another master is taken to be about.
    wary_until: Mono,
    habits: BTreeMap<u8, Habit>,
    /// Whether the last answered read was echoed. Once true it stays so, as one echo may be garbled.
    pub(crate) echoed: Option<bool>,
    pub(crate) extras: Extras,
    /// All that came in the last exchange.
    pub(crate) heard: Vec<u8>,
}

fn port_fault(error: impl ToString, sent: bool) -> Fault {
    Fault::Port { error: error.to_string(), sent }
}

impl Guard {
    pub(crate) async fn open(line: &LineSpec, clock: Clock) -> Result<Self, String> {
        Ok(Self::over(transport::open(line).await?, line, clock))
    }

    pub(super) fn over(port: Opened, line: &LineSpec, clock: Clock) -> Self {
        let (line, last_byte, extras) = (line.clone(), clock.mono(), Extras::default());
        Self {
            port,
            line,
            clock,
            codec: None,
            last_byte,
            transaction: 0,
            overdue: BTreeSet::new(),
            unasked: Vec::new(),
            wary_until: Mono::ZERO,
            habits: BTreeMap::new(),
            echoed: None,
            extras,
            heard: Vec::new(),
        }
    }

    /// Sends `request` once, unless that cannot be done by `deadline`.
    pub(crate) async fn exchange(&mut self, address: Address, request: &Request, deadline: Mono) -> Exchange {
        let mut exchange = Exchange { sent: self.clock.mono(), answered: None, result: Err(Fault::Timeout) };
        // After a fault the library's client is in an unknown state, so it is kept only after a success.
        let mut codec = self.codec.take().unwrap_or_default();
        let result = async {
            let call = codec.begin(address, request).ok_or_else(|| port_fault("the request is no frame", false))?;
            let reply = self.transact(address.get(), &call.frame, deadline, &mut exchange).await?;
            call.finish(&reply)
        };
        let result = result.await;
        self.codec = result.is_ok().then_some(codec);
        Exchange { result, ..exchange }
    }

    /// Puts an RTU frame on the line, and gives the checked RTU frame that answers it.
    async fn transact(
        &mut self,
        address: u8,
        request: &[u8],
        deadline: Mono,
        exchange: &mut Exchange,
    ) -> Result<Vec<u8>, Fault> {
        self.await_silence().await?;
        if self.clock.mono() > deadline {
            return Err(Fault::Busy);
        }
        let is_tcp = self.is_tcp();
        self.transaction = self.transaction.wrapping_add(1);
        let wrapped = is_tcp.then(|| tcp_frame(self.transaction, address, rtu_pdu(request).unwrap_or_default()));
        let frame = wrapped.as_deref().unwrap_or(request);
        trace!("{} > {}", self.line.port, Hex(frame));
        let written = self.port.write(frame).await;
        exchange.sent = self.clock.mono();
        written.map_err(|error| port_fault(error, true))?;
        self.last_byte = exchange.sent + self.line.wire.time(request.len());
        self.heard.clear();
        let result = if is_tcp {
            self.receive_tcp(request, exchange).await
        } else {
            self.receive_rtu(address, request, exchange).await
        };
        if !self.heard.is_empty() {
            trace!("{} < {}", self.line.port, Hex(&self.heard));
        }
        match &result {
            Ok(_) => self.overdue.remove(&address),
            Err(_) => self.overdue.insert(address),
        };
        result.and_then(|frame| match *frame {
            [_, 0x80..=0xFF, code, ..] => Err(Fault::Exception(code)),
            _ => Ok(frame),
        })
    }

    /// Some bytes, or none if `until` comes first.
    async fn receive<'a>(&mut self, buffer: &'a mut [u8], until: Mono, sent: bool) -> Result<&'a [u8], Fault> {
        match self.port.read(buffer, self.clock.instant(until)).await {
            Ok(None) => Ok(&[]),
            // An unplugged adapter reads as empty for ever.
            Ok(Some(0)) => Err(port_fault("it was closed or unplugged", sent)),
            Ok(Some(count)) => {
                self.last_byte = self.clock.mono();
                Ok(&buffer[..count])
            }
            Err(error) => Err(port_fault(error, sent)),
        }
    }

    async fn sleep_until(&mut self, until: Mono, sent: bool) -> Result<(), Fault> {
        self.port.sleep_until(self.clock.instant(until)).await.map_err(|error| port_fault(error, sent))
    }

    /// Waits for the silence between frames, and throws away whatever comes meanwhile. If that ends in another
    /// master's request, the reply to it is waited for too.
    async fn await_silence(&mut self) -> Result<(), Fault> {
        let silence = if self.is_tcp() { self.line.wire.gap() } else { self.line.wire.silence() };
        let give_up = self.clock.mono() + MAX_BABBLE;
        let (mut buffer, mut unasked) = ([0; 256], std::mem::take(&mut self.unasked));
        self.sleep_until(self.last_byte + silence, false).await?;
        let result = loop {
            let quiet = match unasked.len() {
                0..=2 => silence,
                _ if overhear(&unasked).is_open => self.line.timeout.max(silence),
                _ => SETTLE.max(silence),
            };
            let bytes = self.receive(&mut buffer, self.last_byte + quiet, false).await?;
            if bytes.is_empty() {
                break Ok(());
            }
            trace!("{} < {} (unasked)", self.line.port, Hex(bytes));
            unasked.extend(bytes);
            if unasked.len() > MAX_UNASKED {
                self.count_unasked(unasked.drain(..MAX_UNASKED / 2).as_slice(), false);
            }
            if self.last_byte > give_up {
                break Err(Fault::Busy);
            }
        };
        self.count_unasked(&unasked, result.is_ok());
        result
    }

    fn count_unasked(&mut self, bytes: &[u8], has_ended: bool) {
        match (overhear(bytes).requests, bytes.len()) {
            (0, 5..) if !self.overdue.is_empty() && has_ended => self.extras.late += 1,
            (0, count) => self.extras.stray_bytes += count as u64,
            (requests, _) => {
                self.extras.foreign_requests += requests;
                self.wary_until = self.clock.mono() + WARY_FOR;
            }
        }
    }

    /// Whether the far end closes the socket within `time`.
    pub(super) async fn is_closed_within(&mut self, time: Duration) -> bool {
        self.listen(time).await.is_err()
    }

    /// Listens without sending, and gives what came.
    pub(crate) async fn listen(&mut self, time: Duration) -> Result<Vec<u8>, Fault> {
        let (mut buffer, mut heard, until) = ([0; 256], Vec::new(), self.clock.mono() + time);
        while self.clock.mono() < until && heard.len() < 4096 {
            heard.extend(self.receive(&mut buffer, until, false).await?);
        }
        Ok(heard)
    }

    fn count_other(&mut self, address: u8) {
        *if self.overdue.contains(&address) { &mut self.extras.late } else { &mut self.extras.foreign } += 1;
    }

    async fn receive_rtu(&mut self, address: u8, request: &[u8], exchange: &mut Exchange) -> Result<Vec<u8>, Fault> {
        let mut matcher = Matcher::new(request, self.line.echo || self.echoed == Some(true));
        let asked = self.last_byte;
        matcher.is_wary = asked < self.wary_until;
        let on_wire = matcher.length().filter(|_| self.is_serial()).map(|length| self.line.wire.time(length));
        let nap = on_wire.and_then(|on_wire| Some(on_wire + self.habits.entry(address).or_default().take_nap()?));
        let reply = match nap {
            Some(nap) => self.nap(&mut matcher, asked + nap, exchange).await?,
            None => None,
        };
        let found = reply.is_some();
        let result = match reply {
            Some(reply) => Ok(reply),
            None => self.watch(&mut matcher, asked, exchange).await,
        };
        if let Some(on_wire) = on_wire {
            let lag = self.last_byte.checked_sub(asked + on_wire).filter(|_| result.is_ok());
            match self.habits.entry(address).or_default() {
                habit if nap.is_none() => habit.watched(lag),
                habit => habit.woke(found),
            }
        }
        matcher.seen.others.iter().for_each(|address| self.count_other(*address));
        let is_read = !Expected::of(request).is(request);
        if is_read && (matcher.seen.echo || (result.is_ok() && self.echoed.is_none())) {
            self.echoed = Some(matcher.seen.echo);
        }
        self.heard.extend(matcher.bytes());
        self.unasked.extend(matcher.rest());
        result
    }

    fn is_tcp(&self) -> bool {
        matches!(self.line.port, Port::ModbusTcp(_))
    }

    fn is_serial(&self) -> bool {
        matches!(self.line.port, Port::Serial(_))
    }

    /// Sleeps, and then takes all that has come in one read.
    async fn nap(
        &mut self,
        matcher: &mut Matcher,
        until: Mono,
        exchange: &mut Exchange,
    ) -> Result<Option<Vec<u8>>, Fault> {
        self.sleep_until(until, true).await?;
        let reply = matcher.push(self.receive(&mut [0; 288], until, true).await?).map(<[u8]>::to_vec);
        // The reply cannot have begun later than the wire allows for as much of it as has come.
        let come = reply.as_ref().map(Vec::len).or(matcher.seen.lacking.map(|_| matcher.seen.begun));
        exchange.answered = come.map(|come| self.last_byte.saturating_sub(self.line.wire.time(come)));
        Ok(reply)
    }

    /// Takes bytes as they come, until the reply to the request that ended at `asked` is whole or cannot be.
    async fn watch(&mut self, matcher: &mut Matcher, asked: Mono, exchange: &mut Exchange) -> Result<Vec<u8>, Fault> {
        // A converter may pass a reply on only when it has all of it.
        let held = if self.is_serial() { 0 } else { matcher.length().unwrap_or(256) };
        let first_byte = asked + self.line.timeout + self.line.wire.time(held);
        let latest = first_byte + self.line.wire.time(512) + secs(1);
        let (mut buffer, mut slept) = ([0; 288], false);
        while !matcher.seen.is_void {
            let until = match &matcher.seen {
                _ if matcher.bytes().is_empty() => first_byte,
                seen if seen.lacking.is_some() => first_byte.max(self.last_byte + self.line.timeout.max(SETTLE)),
                // Noise is most likely the reply itself, so once it stops there is no use in waiting out the time-out.
                seen if seen.any_reply() && !matcher.is_wary => self.last_byte + SETTLE * 2 + self.line.wire.time(32),
                _ => first_byte.max(self.last_byte + SETTLE),
            };
            let bytes = self.receive(&mut buffer, until.min(latest), true).await?;
            if bytes.is_empty() || matcher.is_full() {
                break;
            }
            let reply = matcher.push(bytes).map(<[u8]>::to_vec);
            if reply.is_some() || matcher.seen.any_reply() {
                exchange.answered.get_or_insert(self.last_byte);
            }
            if let Some(reply) = reply {
                return Ok(reply);
            }
            // The rest cannot come sooner than the wire carries it, so it is slept through. Bytes that came during a
            // sleep may have waited, and say nothing of when the rest is due.
            let lacking = matcher.seen.lacking.filter(|_| self.is_serial() && !slept);
            slept = lacking.is_some();
            if let Some(lacking) = lacking {
                self.sleep_until(self.last_byte + self.line.wire.time(lacking) + SLACK, true).await?;
            }
        }
        Err(matcher.fault())
    }

    async fn receive_tcp(&mut self, request: &[u8], exchange: &mut Exchange) -> Result<Vec<u8>, Fault> {
        // A gateway answers only when the whole reply has crossed its serial line.
        let until = self.last_byte + self.line.timeout + self.line.wire.time(256);
        let (expected, mut buffer, mut at) = (Expected::of(request), [0; 288], 0);
        loop {
            while let Some(&[high, low, zero, also_zero, 0, length, unit, ref rest @ ..]) = self.heard.get(at..) {
                if zero | also_zero != 0 || length < 2 {
                    return Err(port_fault(
                        "it does not speak Modbus TCP; if it passes RTU frames through, use rtu+tcp://",
                        true,
                    ));
                }
                let Some(pdu) = rest.get(..usize::from(length) - 1) else { break };
                let frame = rtu_frame(unit, pdu);
                if u16::from_be_bytes([high, low]) == self.transaction && expected.is(&frame) {
                    exchange.answered = Some(self.last_byte);
                    return Ok(frame);
                }
                at += 6 + usize::from(length);
                self.count_other(unit);
            }
            let bytes = self.receive(&mut buffer, until, true).await?;
            if bytes.is_empty() || self.heard.len() > 2048 {
                return Err(match self.heard.len() {
                    0 => Fault::Timeout,
                    length if length == at => Fault::Foreign,
                    // The rest would be taken for the start of a frame, so the stream cannot be used again.
                    _ => port_fault("a reply was cut short, or is not Modbus TCP", true),
                });
            }
            self.heard.extend(bytes);
        }
    }
}
