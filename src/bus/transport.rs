//! Opens a line's port: a serial device, or a socket to a converter.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_serial::StopBits;

use super::serial::Serial;
use crate::config::{LineSpec, Port};
use crate::modbus::Parity;
use crate::time::secs;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

const IN_USE: &str = "it is in use, perhaps by the genset2mqtt service; stop that first, as a line has only one master";

pub(super) enum Opened {
    Serial(Serial),
    Socket {
        stream: Box<dyn Stream>,
        /// Keeps other genset2mqtt processes off a converter, which cannot lock itself.
        _claim: Option<crate::os::Claim>,
    },
}

impl Opened {
    /// `None` if nothing has come by `until`.
    pub(super) async fn read(&mut self, buffer: &mut [u8], until: Instant) -> io::Result<Option<usize>> {
        match self {
            Self::Serial(serial) => serial.read(buffer, until).await,
            Self::Socket { stream, .. } => timeout_at(until, stream.read(buffer)).await.ok().transpose(),
        }
    }

    pub(super) async fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        let written = match self {
            Self::Serial(serial) => serial.write(frame),
            Self::Socket { stream, .. } => {
                timeout(secs(1), stream.write_all(frame)).await.unwrap_or(Err(io::ErrorKind::WouldBlock.into()))
            }
        };
        written.map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::Error::other("the port takes no data"),
            _ => error,
        })
    }

    /// Whatever comes meanwhile waits for the next read.
    pub(super) async fn sleep_until(&mut self, until: Instant) -> io::Result<()> {
        match self {
            Self::Serial(serial) => serial.timer.sleep_until(until).await?,
            Self::Socket { .. } if until > Instant::now() => tokio::time::sleep_until(until).await,
            Self::Socket { .. } => {}
        }
        Ok(())
    }
}

/// The error is worded for the installer.
pub(super) async fn open(line: &LineSpec) -> Result<Opened, String> {
    let opened = match &line.port {
        Port::Serial(path) => serial(path, line).map(Opened::Serial),
        Port::RtuOverTcp(address) | Port::ModbusTcp(address) => {
            let converter = async {
                let stream = dial(address, secs(3))
                    .await
                    .map_err(|error| format!("{error}; check the converter's power, address and port"))?;
                let peer = stream.peer_addr().map_err(|error| error.to_string())?;
                Ok(Opened::Socket {
                    _claim: crate::os::claim(&peer.to_string()).map_err(|_| IN_USE)?,
                    stream: Box::new(stream),
                })
            };
            converter.await
        }
    };
    opened.map_err(|why| format!("cannot open {}: {why}", line.port))
}

fn serial(path: &str, line: &LineSpec) -> Result<Serial, String> {
    let parity = match line.wire.parity() {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let stop_bits = if line.wire.stop_bits() == 2 { StopBits::Two } else { StopBits::One };
    let port = tokio_serial::new(path, line.wire.baud()).parity(parity).stop_bits(stop_bits).open_native();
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
        crate::os::enable_rs485(port.as_raw_fd())
            .map_err(|error| format!("its driver has no kernel RS485 mode ({error}); remove `rs485`"))?;
    }
    Serial::new(port).map_err(|error| error.to_string())
}

/// Connects to each address of a host in turn, giving each `patience`.
pub(crate) async fn dial(address: &str, patience: Duration) -> io::Result<TcpStream> {
    let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, "no answer");
    let candidates = timeout(secs(10), tokio::net::lookup_host(address)).await.map_err(timed_out)??;
    dial_each(candidates, patience).await
}

pub(super) async fn dial_each(
    candidates: impl Iterator<Item = std::net::SocketAddr>,
    patience: Duration,
) -> io::Result<TcpStream> {
    let mut last = io::Error::other("the name has no address");
    for candidate in candidates {
        match timeout(patience, TcpStream::connect(candidate)).await {
            Ok(Ok(stream)) => return stream.set_nodelay(true).map(|()| stream),
            Ok(Err(error)) => last = error,
            Err(_) => last = io::Error::new(io::ErrorKind::TimedOut, "no answer"),
        }
    }
    Err(last)
}
