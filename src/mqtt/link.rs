//! One connection to the broker, from dialling it to its end.

use std::sync::Arc;

use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::client::{self, Client, Events, Failure, Message, Packet};
use super::guard::Guard;
use crate::bus::{Stream, dial};
use crate::config::{Broker, Protocol};
use crate::time::{Clock, Mono, ms, secs};

#[derive(Debug)]
pub(crate) enum Incoming {
    Message(Message),
    /// The oldest unacknowledged message is now acknowledged, or refused for this reason.
    Acknowledged(Option<String>),
    Subscribed(bool),
    /// The answer to a ping sent at this time. Whatever follows it reached the broker after that.
    Pong(Mono),
    Closed(String),
}

pub(crate) struct Link {
    client: Client,
    pub(crate) v5: bool,
    /// The largest packet that the broker takes.
    pub(crate) max_packet: usize,
    ping: Arc<Notify>,
    packets: mpsc::Receiver<Result<(Packet, Mono), Failure>>,
    /// Ends with the link.
    _task: JoinSet<()>,
}

impl Link {
    /// Tries MQTT 5 and then 3.1.1, unless the config names one. The error is worded for the installer.
    pub(crate) async fn connect(broker: &Broker, will: Option<&str>, clock: Clock) -> Result<Self, String> {
        let first = Self::attempt(broker, broker.protocol != Protocol::V311, will, clock).await;
        let outcome = match first {
            Err(Failure::Other(_)) if broker.protocol == Protocol::Auto => {
                Self::attempt(broker, false, will, clock).await
            }
            other => other,
        };
        outcome.map_err(|(Failure::Refused(why) | Failure::Other(why))| format!("cannot connect to {broker}: {why}"))
    }

    async fn attempt(broker: &Broker, v5: bool, will: Option<&str>, clock: Clock) -> Result<Self, Failure> {
        let stream = open(broker).await.map_err(Failure::Refused)?;
        let path = crate::os::private_socket_path();
        let listener = UnixListener::bind(&path)
            .map_err(|error| Failure::Refused(format!("no local socket can be made: {error}")))?;
        let (client, events) = client::new(broker, v5, &path, will);
        let (ping, (sender, mut packets), mut task) = (Arc::<Notify>::default(), mpsc::channel(64), JoinSet::new());
        task.spawn(pump(Pump { listener, path, stream, v5, clock, ping: ping.clone() }, events, sender));
        match packets.recv().await {
            Some(Ok((Packet::Connected(max_packet), _))) => {
                Ok(Self { client, v5, max_packet, ping, packets, _task: task })
            }
            Some(Err(failure)) => Err(failure),
            _ => Err(Failure::Other("it did not accept the connection".into())),
        }
    }

    /// Safe to cancel.
    pub(crate) async fn next(&mut self) -> Incoming {
        loop {
            return match self.packets.recv().await {
                Some(Ok((Packet::Message(message), _))) => Incoming::Message(message),
                Some(Ok((Packet::Acknowledged(refusal), _))) => Incoming::Acknowledged(refusal),
                Some(Ok((Packet::Subscribed(granted), _))) => Incoming::Subscribed(granted),
                Some(Ok((Packet::Pong, sent))) => Incoming::Pong(sent),
                Some(Ok(_)) => continue,
                Some(Err(Failure::Refused(why) | Failure::Other(why))) => Incoming::Closed(why),
                None => Incoming::Closed("the connection ended".into()),
            };
        }
    }

    pub(crate) fn publish(&self, message: Message) -> bool {
        self.client.publish(message)
    }

    pub(crate) fn subscribe(&self, filters: Vec<(String, bool)>) -> bool {
        self.client.subscribe(filters)
    }

    pub(crate) fn ping(&self) {
        self.ping.notify_one();
    }

    /// Says goodbye, so that the broker does not publish the will.
    pub(crate) async fn close(mut self) {
        if self.client.disconnect() {
            timeout(ms(200), async { while !matches!(self.next().await, Incoming::Closed(_)) {} }).await.ok();
        }
    }
}

async fn open(broker: &Broker) -> Result<Box<dyn Stream>, String> {
    let host = if broker.host.contains(':') { format!("[{}]", broker.host) } else { broker.host.clone() };
    let tcp = dial(&format!("{host}:{}", broker.port), secs(5))
        .await
        .map_err(|error| format!("{error}; check that the broker runs, and mqtt.url"))?;
    let Some(tls) = &broker.tls else { return Ok(Box::new(tcp)) };
    let name = ServerName::try_from(broker.host.clone()).map_err(|error| error.to_string())?;
    match timeout(secs(10), TlsConnector::from(tls.client.clone()).connect(name, tcp)).await {
        Ok(Ok(stream)) => Ok(Box::new(stream)),
        Ok(Err(error)) => Err(format!(
            "TLS failed: {error}; check mqtt.ca_file, that the certificate names this host, and this machine's clock"
        )),
        Err(_) => Err("the TLS handshake got no answer; check that this is the broker's TLS port".into()),
    }
}

struct Pump {
    listener: UnixListener,
    path: String,
    stream: Box<dyn Stream>,
    v5: bool,
    clock: Clock,
    ping: Arc<Notify>,
}

/// Polls the event loop and relays its bytes. It never awaits the client, which would deadlock it.
async fn pump(pump: Pump, mut events: Events, packets: mpsc::Sender<Result<(Packet, Mono), Failure>>) {
    let Pump { listener, path, stream, v5, clock, ping } = pump;
    let (pings, pinged) = std::sync::mpsc::sync_channel(64);
    let (ended, mut why_ended) = tokio::sync::oneshot::channel();
    let relay = async {
        let error = match accept_own(listener, &path).await {
            Ok(client) => Guard { v5, clock, ping: &ping, pings }.relay(client, stream).await,
            Err(error) => error,
        };
        ended.send(error).ok();
        // The event loop now reads what is left, and then the end of its socket.
        std::future::pending().await
    };
    let poll = async move {
        let failure = loop {
            let packet = match events.next().await {
                Ok(Packet::Other) => continue,
                Ok(packet) => packet,
                Err(failure) => break failure,
            };
            let sent = if matches!(packet, Packet::Pong) { pinged.try_recv().unwrap_or_default() } else { Mono::ZERO };
            packets.send(Ok((packet, sent))).await.ok();
        };
        let failure = match (failure, why_ended.try_recv()) {
            (Failure::Other(_), Ok(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                Failure::Other("the broker closed the connection".into())
            }
            (Failure::Other(_), Ok(error)) => Failure::Other(error.to_string()),
            (failure, _) => failure,
        };
        packets.send(Err(failure)).await.ok();
    };
    tokio::select! { () = relay => {}, () = poll => {} }
}

/// The connection that this process makes to the listener. Any other is turned away.
async fn accept_own(listener: UnixListener, path: &str) -> std::io::Result<UnixStream> {
    loop {
        let (stream, _) = listener.accept().await?;
        if stream.peer_cred()?.pid() == Some(std::process::id().cast_signed()) {
            // Only where the socket is a file is there anything to remove.
            std::fs::remove_file(path).ok();
            return Ok(stream);
        }
    }
}
