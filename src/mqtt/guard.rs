//! The packet guard: a relay between rumqttc and the broker's socket.
//!
//! It does two things that rumqttc cannot. It cuts an oversize message short as it streams past, where rumqttc would
//! drop the connection, and with it the stop that follows. And it pings on request and notes when, which is how the
//! age of a command is known.

use std::io;
use std::sync::mpsc::SyncSender;

use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter,
};
use tokio::sync::Notify;

use super::payload::MAX_PAYLOAD;
use crate::time::{Clock, Mono};

/// The largest packet taken from a broker.
pub(super) const MAX_PACKET: usize = 64 * 1024;
const CONNACK: u8 = 2;
const PUBLISH: u8 = 3;
const PINGREQ: u8 = 12;
/// PUBLISH, PUBACK, SUBACK, PINGRESP and DISCONNECT. rumqttc can panic on others, such as a second CONNACK.
const ONCE_CONNECTED: [u8; 5] = [PUBLISH, 4, 9, 13, 14];

pub(super) struct Guard<'a> {
    pub(super) v5: bool,
    pub(super) clock: Clock,
    pub(super) ping: &'a Notify,
    /// When each ping left, rumqttc's own too.
    pub(super) pings: SyncSender<Mono>,
}

impl Guard<'_> {
    /// Runs until the broker's side ends.
    pub(super) async fn relay(
        &self,
        client: impl AsyncRead + AsyncWrite,
        broker: impl AsyncRead + AsyncWrite,
    ) -> io::Error {
        let ((from_client, to_client), (from_broker, to_broker)) = (tokio::io::split(client), tokio::io::split(broker));
        let (Err(error) | Ok(error)) = tokio::select! {
            // What the broker said last, such as why it refuses, must reach the client even if a write has failed.
            biased;
            down = self.down(BufReader::new(from_broker), to_client) => down,
            up = self.up(BufReader::new(from_client), BufWriter::new(to_broker)) => up,
        };
        error
    }

    async fn up(&self, mut from: impl AsyncBufRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<io::Error> {
        loop {
            let (first, length) = tokio::select! {
                biased;
                () = self.ping.notified() => (PINGREQ << 4, 0),
                first = from.read_u8() => (first?, read_length(&mut from).await?),
            };
            if first >> 4 == PINGREQ {
                self.pings.try_send(self.clock.mono()).map_err(|_| io::Error::other("the broker answers no pings"))?;
            }
            to.write_all(&header(first, length)).await?;
            pass(&mut from, &mut to, length).await?;
            to.flush().await?;
        }
    }

    async fn down(
        &self,
        mut from: impl AsyncBufRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> io::Result<io::Error> {
        let mut expected = &[CONNACK][..];
        loop {
            let (first, length) = (from.read_u8().await?, read_length(&mut from).await?);
            if !std::mem::replace(&mut expected, &ONCE_CONNECTED).contains(&(first >> 4)) {
                return Ok(io::Error::other("it does not speak MQTT"));
            }
            let mut body = Vec::new();
            if length <= MAX_PACKET {
                pass(&mut from, &mut body, length).await?;
            } else if first >> 4 == PUBLISH {
                let topic_length = from.read_u16().await?;
                let kept = usize::from(topic_length) + if first & 0b110 == 0 { 0 } else { 2 };
                body.extend(topic_length.to_be_bytes());
                pass(&mut from, &mut body, kept).await?;
                pass(&mut from, &mut tokio::io::sink(), length.saturating_sub(kept + 2)).await?;
                // No properties, and a payload that is still too long, so that it is refused like any other.
                body.extend(self.v5.then_some(0).into_iter().chain([b' '; MAX_PAYLOAD + 1]));
                if body.len() > MAX_PACKET {
                    continue;
                }
            } else {
                return Ok(io::Error::other("it does not speak MQTT"));
            }
            to.write_all(&[header(first, body.len()), body].concat()).await?;
        }
    }
}

async fn pass(
    from: &mut (impl AsyncBufRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
    mut count: usize,
) -> io::Result<()> {
    while count > 0 {
        let bytes = from.fill_buf().await?;
        let taken = bytes.len().min(count);
        if taken == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        to.write_all(&bytes[..taken]).await?;
        from.consume(taken);
        count -= taken;
    }
    Ok(())
}

async fn read_length(from: &mut (impl AsyncRead + Unpin)) -> io::Result<usize> {
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = from.read_u8().await?;
        length |= usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Ok(length);
        }
    }
    Err(io::Error::other("it does not speak MQTT"))
}

fn header(first: u8, mut length: usize) -> Vec<u8> {
    let mut bytes = vec![first];
    while length > 0x7F {
        bytes.push(length as u8 | 0x80);
        length >>= 7;
    }
    bytes.push(length as u8);
    bytes
}
