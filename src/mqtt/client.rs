//! rumqttc's two clients, for MQTT 5 and 3.1.1, behind one face. Each connection gets a new one, with a clean
//! session, so that nothing is ever replayed.

use bytes::Bytes;
use rumqttc::v5::mqttbytes::{self as bytes5, v5 as packets5};
use rumqttc::{QoS, Transport, v5};

use super::guard::MAX_PACKET;
use crate::config::Broker;
use crate::time::secs;

/// More than the publisher's window, so that handing a message over never waits.
const QUEUE: usize = 64;
const LARGEST_OUT: usize = 8 * 1024 * 1024;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Message {
    pub(crate) topic: String,
    pub(crate) payload: Bytes,
    pub(crate) retain: bool,
    pub(crate) response_topic: Option<String>,
    pub(crate) correlation: Option<Bytes>,
    /// Seconds that it stays valid.
    pub(crate) expiry: Option<u32>,
}

impl Message {
    pub(crate) fn new(topic: String, payload: impl Into<Bytes>, retain: bool) -> Self {
        Self { topic, payload: payload.into(), retain, ..Self::default() }
    }
}

pub(super) enum Packet {
    /// With the largest packet that the broker takes.
    Connected(usize),
    Message(Message),
    /// With the broker's reason, if it refused the message.
    Acknowledged(Option<String>),
    Subscribed(bool),
    Pong,
    Other,
}

pub(super) enum Failure {
    /// The broker understood, and said no.
    Refused(String),
    Other(String),
}

pub(super) enum Client {
    V5(v5::AsyncClient),
    V4(rumqttc::AsyncClient),
}

pub(super) enum Events {
    V5(Box<v5::EventLoop>),
    V4(Box<rumqttc::EventLoop>),
}

/// `socket` is the packet guard's. `will` is the topic for a retained `offline`.
pub(super) fn new(broker: &Broker, v5: bool, socket: &str, will: Option<&str>) -> (Client, Events) {
    let login = broker
        .login
        .as_ref()
        .map(|(name, password)| (name.as_str(), password.as_ref().map_or("", |password| password.reveal())));
    if v5 {
        let mut options = v5::MqttOptions::new(&broker.client_id, socket, 0);
        options
            .set_transport(Transport::Unix)
            .set_clean_start(true)
            .set_keep_alive(secs(20))
            .set_connection_timeout(10);
        options.set_max_packet_size(Some(MAX_PACKET as u32)).set_outgoing_inflight_upper_limit(QUEUE as u16);
        if let Some(topic) = will {
            options.set_last_will(packets5::LastWill::new(topic, "offline", bytes5::QoS::AtLeastOnce, true, None));
        }
        if let Some((name, password)) = login {
            options.set_credentials(name, password);
        }
        let (client, events) = v5::AsyncClient::new(options, QUEUE);
        return (Client::V5(client), Events::V5(Box::new(events)));
    }
    let mut options = rumqttc::MqttOptions::new(&broker.client_id, socket, 0);
    options.set_transport(Transport::Unix).set_clean_session(true).set_keep_alive(secs(20));
    options.set_max_packet_size(MAX_PACKET, LARGEST_OUT).set_inflight(QUEUE as u16);
    if let Some(topic) = will {
        options.set_last_will(rumqttc::LastWill::new(topic, "offline", QoS::AtLeastOnce, true));
    }
    if let Some((name, password)) = login {
        options.set_credentials(name, password);
    }
    let (client, mut events) = rumqttc::AsyncClient::new(options, QUEUE);
    events.network_options.set_connection_timeout(10);
    (Client::V4(client), Events::V4(Box::new(events)))
}

impl Client {
    /// At QoS 1. False if the connection is gone.
    pub(super) fn publish(&self, message: Message) -> bool {
        let Message { topic, payload, retain, response_topic, correlation, expiry } = message;
        match self {
            Self::V4(client) => client.try_publish(topic, QoS::AtLeastOnce, retain, payload).is_ok(),
            Self::V5(client) => {
                let properties = packets5::PublishProperties {
                    response_topic,
                    correlation_data: correlation,
                    message_expiry_interval: expiry,
                    ..Default::default()
                };
                client.try_publish_with_properties(topic, bytes5::QoS::AtLeastOnce, retain, payload, properties).is_ok()
            }
        }
    }

    /// At QoS 0, under which a broker never sends a message twice. Each filter says whether a message that is
    /// published as retained should arrive marked so, which only MQTT 5 can do.
    pub(super) fn subscribe(&self, filters: Vec<(String, bool)>) -> bool {
        match self {
            Self::V4(client) => client
                .try_subscribe_many(
                    filters.into_iter().map(|(path, _)| rumqttc::SubscribeFilter::new(path, QoS::AtMostOnce)),
                )
                .is_ok(),
            Self::V5(client) => {
                let filter = |(path, preserve_retain)| packets5::Filter {
                    preserve_retain,
                    ..packets5::Filter::new(path, bytes5::QoS::AtMostOnce)
                };
                client.try_subscribe_many(filters.into_iter().map(filter)).is_ok()
            }
        }
    }

    pub(super) fn disconnect(&self) -> bool {
        match self {
            Self::V4(client) => client.try_disconnect().is_ok(),
            Self::V5(client) => client.try_disconnect().is_ok(),
        }
    }
}

const BAD_LOGIN: &str = "it refused the login; check mqtt.username and the password";

impl Events {
    /// Must not be called again after a failure, or rumqttc would reconnect by itself.
    pub(super) async fn next(&mut self) -> Result<Packet, Failure> {
        match self {
            Self::V5(events) => events.poll().await.map(packet5).map_err(failure5),
            Self::V4(events) => events.poll().await.map(packet4).map_err(failure4),
        }
    }
}

fn packet5(event: v5::Event) -> Packet {
    use packets5::{Packet as In, PubAckReason, SubscribeReasonCode};
    let v5::Event::Incoming(packet) = event else { return Packet::Other };
    match packet {
        In::ConnAck(ack) => Packet::Connected(
            ack.properties
                .and_then(|each| each.max_packet_size)
                .map_or(LARGEST_OUT, |size| LARGEST_OUT.min(size as usize)),
        ),
        In::Publish(publish) => {
            let properties = publish.properties.unwrap_or_default();
            Packet::Message(Message {
                response_topic: properties.response_topic,
                correlation: properties.correlation_data,
                expiry: properties.message_expiry_interval,
                ..Message::new(String::from_utf8_lossy(&publish.topic).into_owned(), publish.payload, publish.retain)
            })
        }
        In::PubAck(ack) => Packet::Acknowledged(
            (!matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers))
                .then(|| format!("{:?}", ack.reason)),
        ),
        In::SubAck(ack) => {
            Packet::Subscribed(ack.return_codes.iter().all(|code| matches!(code, SubscribeReasonCode::Success(_))))
        }
        In::PingResp(_) => Packet::Pong,
        _ => Packet::Other,
    }
}

fn failure5(error: v5::ConnectionError) -> Failure {
    use packets5::{ConnectReturnCode as Code, DisconnectReasonCode};
    use v5::{ConnectionError, StateError};
    match error {
        ConnectionError::ConnectionRefused(Code::BadUserNamePassword | Code::NotAuthorized) => {
            Failure::Refused(BAD_LOGIN.into())
        }
        ConnectionError::ConnectionRefused(code)
            if !matches!(code, Code::UnsupportedProtocolVersion | Code::RefusedProtocolVersion) =>
        {
            Failure::Refused(format!("it refused the connection: {code:?}"))
        }
        ConnectionError::MqttState(StateError::ServerDisconnect {
            reason_code: DisconnectReasonCode::SessionTakenOver,
            ..
        }) => {
            Failure::Refused("another client took over this client id; give each gateway its own mqtt.client_id".into())
        }
        other => Failure::Other(other.to_string()),
    }
}

fn packet4(event: rumqttc::Event) -> Packet {
    use rumqttc::{Packet as In, SubscribeReasonCode};
    let rumqttc::Event::Incoming(packet) = event else { return Packet::Other };
    match packet {
        In::ConnAck(_) => Packet::Connected(LARGEST_OUT),
        In::Publish(publish) => Packet::Message(Message::new(publish.topic, publish.payload, publish.retain)),
        In::PubAck(_) => Packet::Acknowledged(None),
        In::SubAck(ack) => Packet::Subscribed(!ack.return_codes.contains(&SubscribeReasonCode::Failure)),
        In::PingResp => Packet::Pong,
        _ => Packet::Other,
    }
}

fn failure4(error: rumqttc::ConnectionError) -> Failure {
    use rumqttc::{ConnectReturnCode as Code, ConnectionError};
    match error {
        ConnectionError::ConnectionRefused(Code::BadUserNamePassword | Code::NotAuthorized) => {
            Failure::Refused(BAD_LOGIN.into())
        }
        ConnectionError::ConnectionRefused(code) => Failure::Refused(format!("it refused the connection: {code:?}")),
        other => Failure::Other(other.to_string()),
    }
}
