//! The demo's broker: just enough MQTT 5 and 3.1.1 for the gateway and an onlooker, on loopback and in memory.
//!
//! It has retained messages and wills. It keeps no sessions, and passes everything on at QoS 0.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, bail};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, broadcast};

use super::packets::{Dialect, FromClient};
use crate::base::time::ms;
use crate::outlet::mqtt::Message;

const MAX_CLIENTS: usize = 64;
const MAX_RETAINED: usize = 10_000;
const MAX_FILTERS: usize = 4096;
/// A client that falls this many messages behind is dropped.
const MAX_BEHIND: usize = 4096;

#[derive(Clone)]
struct Broker {
    retained: Arc<Mutex<BTreeMap<String, Message>>>,
    live: broadcast::Sender<Arc<Message>>,
}

/// On `port`, or on a free one if that is taken.
pub(super) async fn start(port: u16) -> anyhow::Result<SocketAddr> {
    let listener = match TcpListener::bind(super::loopback(port)).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind(super::loopback(0)).await.context("cannot start the embedded broker")?,
    };
    let address = listener.local_addr()?;
    tokio::spawn(accept(listener, Broker { retained: Arc::default(), live: broadcast::Sender::new(MAX_BEHIND) }));
    Ok(address)
}

async fn accept(listener: TcpListener, broker: Broker) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ms(100)).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let mut client =
            Client { broker: broker.clone(), dialect: Dialect::Unknown, filters: BTreeMap::new(), will: None };
        tokio::spawn(async move {
            client.serve(stream).await.ok();
            client.will.into_iter().for_each(|will| client.broker.publish(will));
            drop(place);
        });
    }
}

impl Broker {
    fn retained(&self) -> MutexGuard<'_, BTreeMap<String, Message>> {
        self.retained.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn publish(&self, message: Message) {
        if message.retain {
            let mut retained = self.retained();
            retained.remove(&message.topic);
            if !message.payload.is_empty() && retained.len() < MAX_RETAINED {
                retained.insert(message.topic.clone(), message.clone());
            }
        }
        self.live.send(Arc::new(message)).ok();
    }
}

struct Client {
    broker: Broker,
    dialect: Dialect,
    /// Each with whether a live message keeps its retain flag.
    filters: BTreeMap<String, bool>,
    will: Option<Message>,
}

impl Client {
    async fn serve(&mut self, mut stream: TcpStream) -> anyhow::Result<()> {
        stream.set_nodelay(true)?;
        let mut live = self.broker.live.subscribe();
        let mut received = BytesMut::new();
        loop {
            let mut out = BytesMut::new();
            tokio::select! {
                // What was published first must be passed on before the answer to a later ping.
                biased;
                message = live.recv() => self.pass_on(&*message?, &mut out),
                count = stream.read_buf(&mut received) => {
                    anyhow::ensure!(count? > 0, "the client has gone");
                    while let Some(packet) = self.dialect.read(&mut received, &mut out)? {
                        self.take(packet, &mut out)?;
                    }
                }
            }
            stream.write_all(&out).await?;
        }
    }

    fn pass_on(&self, message: &Message, out: &mut BytesMut) {
        let matching = self.filters.iter().filter(|(filter, _)| matches(filter, &message.topic));
        if let Some(keeps_flag) = matching.map(|(_, keeps_flag)| *keeps_flag).max() {
            self.dialect.write(&Message { retain: message.retain && keeps_flag, ..message.clone() }, out);
        }
    }

    fn take(&mut self, packet: FromClient, out: &mut BytesMut) -> anyhow::Result<()> {
        match packet {
            FromClient::Connect(will) => self.will = will,
            FromClient::Publish(message) => self.broker.publish(message),
            FromClient::Subscribe(filters) => {
                for (filter, keeps_flag) in filters {
                    anyhow::ensure!(self.filters.len() < MAX_FILTERS, "too many subscriptions");
                    let retained = self.broker.retained();
                    let matching = retained.values().filter(|message| matches(&filter, &message.topic));
                    matching.for_each(|message| self.dialect.write(message, out));
                    self.filters.insert(filter, keeps_flag);
                }
            }
            FromClient::Unsubscribe(filters) => self.filters.retain(|filter, _| !filters.contains(filter)),
            FromClient::Disconnect => {
                self.will = None;
                bail!("the client has left");
            }
            FromClient::Answered => {}
        }
        Ok(())
    }
}

/// The library's own can panic on a topic that does not begin in ASCII.
fn matches(filter: &str, topic: &str) -> bool {
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        match (wanted, levels.next()) {
            ("#", _) => return true,
            (_, Some(level)) if wanted == "+" || wanted == level => {}
            _ => return false,
        }
    }
    levels.next().is_none()
}

#[test]
fn filters_match_by_level() {
    let cases = [("a/#", "a"), ("+/b", "港/b"), ("a/+/c", "a//c"), ("a/+", "a"), ("a", "a/b"), ("a/b", "a/c")];
    assert_eq!(cases.map(|(filter, topic)| matches(filter, topic)), [true, true, true, false, false, false]);
}
