//! Opens a line's port: a serial device, or a socket to a converter.

use std::io;
use std::os::fd::AsRawFd;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_serial::{SerialPortBuilderExt, SerialStream, StopBits};

use crate::base::net::{Stream, dial};
use crate::base::os::{Claim, claim, enable_rs485};
use crate::base::time::secs;
use crate::config::{LineSpec, Port};
use crate::modbus::Parity;

const IN_USE: &str = "it is in use, perhaps by the genset2mqtt service; stop that first, as a line has only one master";

pub(super) struct Opened {
    pub(super) stream: Box<dyn Stream>,
    /// Keeps other genset2mqtt processes off a converter, which cannot lock itself as a serial port does.
    pub(super) _claim: Option<Claim>,
}

impl Opened {
    /// `None` if nothing has come by `until`.
    pub(super) async fn read(&mut self, buffer: &mut [u8], until: Instant) -> io::Result<Option<usize>> {
        timeout_at(until, self.stream.read(buffer)).await.ok().transpose()
    }

    /// It is not flushed: on a serial port that would block until the last bit has left.
    pub(super) async fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        let written = timeout(secs(1), self.stream.write_all(frame)).await;
        written.unwrap_or_else(|_| Err(io::Error::other("the port takes no data")))
    }
}

/// The error is worded for the installer.
pub(super) async fn open(line: &LineSpec) -> Result<Opened, String> {
    let opened = match &line.port {
        Port::Serial(path) => serial(path, line).map(|port| Opened { stream: Box::new(port), _claim: None }),
        Port::RtuOverTcp(address) | Port::ModbusTcp(address) => converter(address).await,
    };
    opened.map_err(|why| format!("cannot open {}: {why}", line.port))
}

async fn converter(address: &str) -> Result<Opened, String> {
    let stream = dial(address, secs(3)).await;
    let stream = stream.map_err(|error| format!("{error}; check the converter's power, address and port"))?;
    let peer = stream.peer_addr().map_err(|error| error.to_string())?;
    Ok(Opened { _claim: claim(&peer.to_string()).map_err(|_| IN_USE)?, stream: Box::new(stream) })
}

fn serial(path: &str, line: &LineSpec) -> Result<SerialStream, String> {
    let parity = match line.wire.parity() {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let stop_bits = if line.wire.stop_bits() == 2 { StopBits::Two } else { StopBits::One };
    let port = tokio_serial::new(path, line.wire.baud()).parity(parity).stop_bits(stop_bits).open_native_async();
    let port = port.map_err(|error| match error.kind() {
        tokio_serial::ErrorKind::Io(io::ErrorKind::NotFound) => {
            "the adapter is missing; plug it in, or look in /dev/serial/by-id".into()
        }
        tokio_serial::ErrorKind::Io(io::ErrorKind::PermissionDenied) => {
            "permission denied; add this user to the group dialout".into()
        }
        tokio_serial::ErrorKind::NoDevice => IN_USE.into(),
        _ => error.to_string(),
    })?;
    if line.rs485 {
        enable_rs485(port.as_raw_fd())
            .map_err(|error| format!("its driver has no kernel RS485 mode ({error}); remove `rs485`"))?;
    }
    Ok(port)
}
