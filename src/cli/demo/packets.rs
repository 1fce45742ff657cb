//! A broker's side of MQTT 5 and 3.1.1, by way of rumqttc's codec. Each packet is acknowledged as it is read.

use anyhow::bail;
use bytes::BytesMut;
use rumqttc::mqttbytes::{self, QoS, v4};
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5};

use crate::outlet::mqtt::Message;

const MAX_PACKET: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dialect {
    Unknown,
    V311,
    V5,
}

pub(super) enum FromClient {
    /// With its will.
    Connect(Option<Message>),
    Publish(Message),
    Subscribe(Vec<(String, bool)>),
    Unsubscribe(Vec<String>),
    Disconnect,
    /// It needs no more than its acknowledgement.
    Answered,
}

impl Dialect {
    /// Takes the next packet off `bytes` if it is whole, and puts its acknowledgement in `out`.
    pub(super) fn read(&mut self, bytes: &mut BytesMut, out: &mut BytesMut) -> anyhow::Result<Option<FromClient>> {
        match mqttbytes::check(bytes.iter(), MAX_PACKET) {
            Err(mqttbytes::Error::InsufficientBytes(_)) => return Ok(None),
            other => drop(other?),
        }
        if *self == Self::Unknown {
            let is_v5 = bytes.windows(5).take(8).any(|name| name == b"MQTT\x05");
            *self = if is_v5 { Self::V5 } else { Self::V311 };
        }
        match (bytes[0], *self) {
            (0xE0, _) => Ok(FromClient::Disconnect),
            (_, Self::V5) => read_v5(v5::Packet::read(bytes, None)?, out),
            _ => read_v311(v4::Packet::read(bytes, MAX_PACKET)?, out),
        }
        .map(Some)
    }

    pub(super) fn write(self, message: &Message, out: &mut BytesMut) {
        let message = message.clone();
        if self == Self::V5 {
            v5::Publish::from(message).write(out).ok();
        } else {
            v4::Publish::from(message).write(out).ok();
        }
    }
}

fn read_v311(packet: v4::Packet, out: &mut BytesMut) -> anyhow::Result<FromClient> {
    use v4::Packet as P;
    let (packet, answer) = match packet {
        P::Connect(connect) => {
            let will = connect.last_will.map(|will| Message::new(will.topic, will.message, will.retain));
            (FromClient::Connect(will), Some(P::ConnAck(v4::ConnAck::new(v4::ConnectReturnCode::Success, false))))
        }
        P::Publish(publish) => {
            let answer = match publish.qos {
                QoS::AtMostOnce => None,
                QoS::AtLeastOnce => Some(P::PubAck(v4::PubAck::new(publish.pkid))),
                QoS::ExactlyOnce => Some(P::PubRec(v4::PubRec::new(publish.pkid))),
            };
            (FromClient::Publish(Message::new(publish.topic, publish.payload, publish.retain)), answer)
        }
        P::PubRel(release) => (FromClient::Answered, Some(P::PubComp(v4::PubComp::new(release.pkid)))),
        P::Subscribe(v4::Subscribe { pkid, filters }) => {
            let granted = vec![v4::SubscribeReasonCode::Success(QoS::AtMostOnce); filters.len()];
            let filters = filters.into_iter().map(|filter| (filter.path, false)).collect();
            (FromClient::Subscribe(filters), Some(P::SubAck(v4::SubAck::new(pkid, granted))))
        }
        P::Unsubscribe(v4::Unsubscribe { pkid, topics }) => {
            (FromClient::Unsubscribe(topics), Some(P::UnsubAck(v4::UnsubAck::new(pkid))))
        }
        P::PingReq => (FromClient::Answered, Some(P::PingResp)),
        _ => bail!("no client sends this"),
    };
    answer.map(|answer| answer.write(out, MAX_PACKET)).transpose()?;
    Ok(packet)
}

fn read_v5(packet: v5::Packet, out: &mut BytesMut) -> anyhow::Result<FromClient> {
    use v5::Packet as P;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let (packet, answer) = match packet {
        P::Connect(_, will, _) => {
            let will = will.map(|will| Message::new(text(&will.topic), will.message, will.retain));
            let answer = v5::ConnAck { session_present: false, code: v5::ConnectReturnCode::Success, properties: None };
            (FromClient::Connect(will), Some(P::ConnAck(answer)))
        }
        P::Publish(publish) => {
            let answer = match publish.qos {
                QoS5::AtMostOnce => None,
                QoS5::AtLeastOnce => Some(P::PubAck(v5::PubAck::new(publish.pkid, None))),
                QoS5::ExactlyOnce => Some(P::PubRec(v5::PubRec::new(publish.pkid, None))),
            };
            (FromClient::Publish(publish.into()), answer)
        }
        P::PubRel(release) => (FromClient::Answered, Some(P::PubComp(v5::PubComp::new(release.pkid, None)))),
        P::Subscribe(v5::Subscribe { pkid, filters, .. }) => {
            let return_codes = vec![v5::SubscribeReasonCode::Success(QoS5::AtMostOnce); filters.len()];
            let filters = filters.into_iter().map(|filter| (filter.path, filter.preserve_retain)).collect();
            (FromClient::Subscribe(filters), Some(P::SubAck(v5::SubAck { pkid, return_codes, properties: None })))
        }
        P::Unsubscribe(v5::Unsubscribe { pkid, filters, .. }) => {
            let reasons = vec![v5::UnsubAckReason::Success; filters.len()];
            (FromClient::Unsubscribe(filters), Some(P::UnsubAck(v5::UnsubAck { pkid, reasons, properties: None })))
        }
        P::PingReq(_) => (FromClient::Answered, Some(P::PingResp(v5::PingResp))),
        _ => bail!("no client sends this"),
    };
    answer.map(|answer| answer.write(out, None)).transpose()?;
    Ok(packet)
}
