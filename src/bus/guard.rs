//! The line guard: keeps the silence between frames, and lets through only the checked reply to the request at hand.
//!
//! tokio-modbus encodes requests and decodes replies, but never touches the line. By itself it would take a late
//! reply for the next one, and an adapter's echo for a write's acknowledgement.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep_until, timeout_at};
use tokio_modbus::client::Client;
use tracing::trace;

use super::matcher::{Expected, Matcher};
use super::transport::{self, Opened};
use crate::config::{LineSpec, Port};
use crate::modbus::{Address, Exchange, Fault, Hex, Reply, Request, Table, rtu_frame, rtu_pdu, tcp_frame};
use crate::time::{Clock, Mono, ms, secs};

/// The quiet that ends a frame which nobody is waiting for. USB adapters deliver in pieces, 20 ms apart or so.
const SETTLE: Duration = ms(40);
/// How long a line may babble before a request is given up.
const MAX_BABBLE: Duration = ms(700);

/// What came that was not asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Extras {
    pub(crate) late: u64,
    pub(crate) foreign: u64,
    pub(crate) stray_bytes: u64,
}

pub(crate) struct Guard {
    port: Opened,
    pub(crate) line: LineSpec,
    clock: Clock,
    /// When a byte last passed, either way.
    last_byte: Mono,
    transaction: u16,
    /// The slaves that owe a reply.
    overdue: BTreeSet<u8>,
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
            last_byte,
            transaction: 0,
            overdue: BTreeSet::new(),
            echoed: None,
            extras,
            heard: Vec::new(),
        }
    }

    /// Sends `request` once, unless that cannot be done by `deadline`.
    pub(crate) async fn exchange(&mut self, address: Address, request: &Request, deadline: Mono) -> Exchange {
        let mut exchange = Exchange { sent: self.clock.mono(), answered: None, result: Err(Fault::Timeout) };
        let result = match standard(request) {
            Some(standard) => self
                .through_library(address, standard, deadline, &mut exchange)
                .await
                .and_then(|response| reply(request, response)),
            None => self.by_hand(address, request, deadline, &mut exchange).await,
        };
        Exchange { result, ..exchange }
    }

    /// Runs one call of a fresh tokio-modbus client, which is shown nothing but the checked reply.
    async fn through_library(
        &mut self,
        address: Address,
        request: tokio_modbus::Request<'_>,
        deadline: Mono,
        exchange: &mut Exchange,
    ) -> Result<tokio_modbus::Response, Fault> {
        let (near, mut far) = tokio::io::duplex(512);
        let mut client = tokio_modbus::client::rtu::attach_slave(near, tokio_modbus::Slave(address.get()));
        let relay = async move {
            let mut frame = [0; 256];
            let length = far.read(&mut frame).await.map_err(|error| port_fault(error, false))?;
            let reply = self.transact(&frame[..length], deadline, exchange).await?;
            far.write_all(&reply).await.map_err(|error| port_fault(error, true))
        };
        let (response, relayed) = tokio::join!(async move { client.call(request).await }, relay);
        relayed?;
        response.ok().and_then(Result::ok).ok_or(Fault::Foreign)
    }

    async fn by_hand(
        &mut self,
        address: Address,
        request: &Request,
        deadline: Mono,
        exchange: &mut Exchange,
    ) -> Result<Reply, Fault> {
        let pdu = match request {
            Request::WriteCoil { address, value } => [&[5], &address.to_be_bytes()[..], &value.to_be_bytes()].concat(),
            _ => vec![0x11],
        };
        let frame = self.transact(&rtu_frame(address.get(), &pdu), deadline, exchange).await?;
        let payload = rtu_pdu(&frame).and_then(|pdu| pdu.get(2..)).unwrap_or_default();
        Ok(if request.is_write() { Reply::Written } else { Reply::Identity(payload.to_vec()) })
    }

    /// Puts an RTU frame on the line, and gives the checked RTU frame that answers it.
    async fn transact(&mut self, request: &[u8], deadline: Mono, exchange: &mut Exchange) -> Result<Vec<u8>, Fault> {
        let (&address, pdu) =
            request.first().zip(rtu_pdu(request)).ok_or(port_fault("the request is no frame", false))?;
        self.await_silence().await?;
        if self.clock.mono() > deadline {
            return Err(Fault::Busy);
        }
        let is_tcp = matches!(self.line.port, Port::ModbusTcp(_));
        self.transaction = self.transaction.wrapping_add(1);
        let frame = if is_tcp { tcp_frame(self.transaction, address, pdu) } else { request.to_vec() };
        trace!("{} > {}", self.line.port, Hex(&frame));
        let written = tokio::time::timeout(secs(1), self.port.stream.write_all(&frame)).await;
        exchange.sent = self.clock.mono();
        written.map_err(|_| port_fault("the port takes no data", true))?.map_err(|error| port_fault(error, true))?;
        self.last_byte = exchange.sent + self.line.wire.time(request.len());
        self.heard.clear();
        let result =
            if is_tcp { self.receive_tcp(request, exchange).await } else { self.receive_rtu(request, exchange).await };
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
        match timeout_at(self.clock.instant(until), self.port.stream.read(buffer)).await {
            Err(_) => Ok(&[]),
            // An unplugged adapter reads as empty for ever.
            Ok(Ok(0)) => Err(port_fault("it was closed or unplugged", sent)),
            Ok(Ok(count)) => {
                self.last_byte = self.clock.mono();
                Ok(&buffer[..count])
            }
            Ok(Err(error)) => Err(port_fault(error, sent)),
        }
    }

    /// Waits for the silence between frames, and throws away whatever comes meanwhile.
    async fn await_silence(&mut self) -> Result<(), Fault> {
        let mut quiet =
            if matches!(self.line.port, Port::ModbusTcp(_)) { Duration::ZERO } else { self.line.wire.silence() };
        let (mut buffer, mut count, give_up) = ([0; 256], 0, self.clock.mono() + MAX_BABBLE);
        let result = loop {
            let bytes = self.receive(&mut buffer, self.last_byte + quiet, false).await?;
            if bytes.is_empty() {
                break Ok(());
            }
            trace!("{} < {} (unasked)", self.line.port, Hex(bytes));
            count += bytes.len() as u64;
            quiet = if count > 2 { SETTLE.max(quiet) } else { quiet };
            if self.last_byte > give_up {
                break Err(Fault::Busy);
            }
        };
        match count {
            5.. if !self.overdue.is_empty() && result.is_ok() => self.extras.late += 1,
            _ => self.extras.stray_bytes += count,
        }
        result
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

    async fn receive_rtu(&mut self, request: &[u8], exchange: &mut Exchange) -> Result<Vec<u8>, Fault> {
        let mut matcher = Matcher::new(request, self.line.echo || self.echoed == Some(true));
        let first_byte = self.last_byte + self.line.timeout;
        let latest = first_byte + self.line.wire.time(512) + secs(1);
        let (mut buffer, mut until) = ([0; 288], first_byte);
        let result = loop {
            let bytes = self.receive(&mut buffer, until.min(latest), true).await?;
            if bytes.is_empty() || matcher.is_full() {
                break Err(matcher.fault());
            }
            let reply = matcher.push(bytes).map(<[u8]>::to_vec);
            if reply.is_some() || matcher.seen.any_reply() {
                exchange.answered.get_or_insert(self.last_byte);
            }
            if let Some(reply) = reply {
                break Ok(reply);
            }
            // The rest cannot come sooner than the wire carries it, so it is slept through.
            if let (Some(lacking), Port::Serial(_)) = (matcher.seen.lacking, &self.line.port) {
                sleep_until(self.clock.instant(self.last_byte + self.line.wire.time(lacking))).await;
            }
            until = match &matcher.seen {
                seen if seen.lacking.is_some() => self.last_byte + self.line.timeout.max(SETTLE),
                // Noise is most likely the reply itself, so once it stops there is no use in waiting out the time-out.
                seen if seen.any_reply() => self.last_byte + SETTLE * 2 + self.line.wire.time(32),
                _ => first_byte.max(self.last_byte + SETTLE),
            };
        };
        matcher.seen.others.iter().for_each(|address| self.count_other(*address));
        let is_read = !Expected::of(request).is(request);
        if is_read && (matcher.seen.echo || (result.is_ok() && self.echoed.is_none())) {
            self.echoed = Some(matcher.seen.echo);
        }
        self.heard.extend(matcher.bytes());
        result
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

/// The request in tokio-modbus's terms, if it can both send it and read the reply.
fn standard(request: &Request) -> Option<tokio_modbus::Request<'_>> {
    use tokio_modbus::Request as Standard;
    Some(match *request {
        Request::Read(span) => {
            let read = match span.table {
                Table::Coil => Standard::ReadCoils,
                Table::Discrete => Standard::ReadDiscreteInputs,
                Table::Holding => Standard::ReadHoldingRegisters,
                Table::Input => Standard::ReadInputRegisters,
            };
            read(span.first, span.count() as u16)
        }
        Request::WriteCoil { address, value: value @ (0 | 0xFF00) } => Standard::WriteSingleCoil(address, value != 0),
        Request::WriteRegister { address, value } => Standard::WriteSingleRegister(address, value),
        Request::WriteRegisters { first, ref values } => Standard::WriteMultipleRegisters(first, values.into()),
        Request::WriteCoil { .. } | Request::Identify => return None,
    })
}

fn reply(request: &Request, response: tokio_modbus::Response) -> Result<Reply, Fault> {
    use tokio_modbus::Response;
    match (request, response) {
        (Request::Read(span), Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits)) => {
            Ok(Reply::Words(bits.into_iter().take(span.count()).map(u16::from).collect()))
        }
        (Request::Read(_), Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words)) => {
            Ok(Reply::Words(words))
        }
        (request, _) if request.is_write() => Ok(Reply::Written),
        _ => Err(Fault::Foreign),
    }
}
