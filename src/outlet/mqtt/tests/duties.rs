//! What MQTT asks of a client, and what brokers' habits do.

use bytes::BytesMut;

use crate::base::time::{Mono, secs};
use crate::outlet::mqtt::Message;
use crate::outlet::mqtt::gateways::Gateways;
use crate::outlet::mqtt::link::packet::{Codec, Outgoing, Packet, Terms};
use crate::outlet::mqtt::retry::{Class, Retries, Subject};
use crate::outlet::mqtt::window::{Fate, Window};

/// How many messages come of these packets, and what they are answered with.
fn receive(packets: &[&[u8]]) -> (usize, Vec<u8>) {
    let (mut codec, mut bytes) = (Codec::new(false), BytesMut::from(&packets.concat()[..]));
    let packets = std::iter::from_fn(|| codec.read(&mut bytes).unwrap());
    (packets.filter(|packet| matches!(packet, Packet::Message(_))).count(), codec.take_answers())
}

#[test]
fn a_request_at_qos_1_is_acknowledged_each_time_and_taken_once() {
    let (first, again) = (b"\x32\x06\x00\x01t\x00\x071", b"\x3A\x06\x00\x01t\x00\x071");
    assert_eq!(receive(&[first, again, again]), (1, [0x40, 2, 0, 7].repeat(3)));
    assert_eq!(receive(&[first, first]).0, 2);
}

#[test]
fn a_request_at_qos_2_is_taken_once_until_its_id_is_released() {
    let (publish, release) = (b"\x34\x06\x00\x01t\x00\x071", b"\x62\x02\x00\x07");
    let answers = [0x50, 0x50, 0x70, 0x50].map(|kind| [kind, 2, 0, 7]).concat();
    assert_eq!(receive(&[publish, publish, release, publish]), (2, answers));
}

#[test]
fn a_message_counts_against_receive_maximum_until_its_late_acknowledgement() {
    let mut window = Window::new(Terms { max_in_flight: 2, ..Terms::default() }, Retries::default(), Mono::ZERO);
    let mut send = |class, topic: &str| {
        let (subject, message) = (Subject::new(class, topic.into()), Message::new(topic.into(), "", false));
        window.may_send(&subject, Mono::ZERO) && window.send(subject, Outgoing::Publish(message), (), Mono::ZERO)
    };
    assert!(send(Class::Optional, "a") && !send(Class::Optional, "b") && send(Class::Essential, "c"));
    assert!(!window.has_lost_any(secs(5), secs(5)) && !window.has_room(Class::Essential));
    assert_eq!(window.acknowledged(2, None, secs(5)), Some(Fate::Delivered(())));
    assert!(window.has_room(Class::Essential) && !window.has_lost_any(secs(30), secs(30)));
}

#[test]
fn the_claim_from_before_a_restart_is_no_clash_however_late_it_comes() {
    let claim = |instance| format!(r#"{{"instance":"{instance}","client_id":"a","devices":["g"]}}"#);
    let mut gateways = Gateways::new("new");
    gateways.connected(Mono::ZERO);
    gateways.hear(claim("new").as_bytes(), false);
    gateways.hear(claim("old").as_bytes(), true);
    assert!(!gateways.is_claimed("g"));
    gateways.connected(secs(1));
    gateways.hear(claim("other").as_bytes(), true);
    assert!(gateways.is_claimed("g"));
}
