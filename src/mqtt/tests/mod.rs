//! Tests of the MQTT outlet's pure parts. The rest is tested against Mosquitto, in `tests/peers`.

mod control;
mod discovery;

use proptest::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::payload::{MAX_PAYLOAD, Payload};
use super::topics::may_respond_to;
use crate::bus::tests::site::Site;
use crate::profile::tests::seeded;
use crate::time::{Clock, ms, secs};

#[test]
fn only_a_plain_yes_presses_a_key() {
    for yes in ["PRESS", "press\n", "On", "TRUE", "1", "{}", r#""PRESS""#, r#"{"id":"a"}"#, r#"{"id":7,"value":true}"#]
    {
        assert_eq!(Payload::parse(yes.as_bytes()).press(), Ok(()), "{yes}");
    }
    let objects = [
        r#"{"value":false}"#,
        r#"{"value":0}"#,
        r#"{"value":null}"#,
        r#"{"value":"OFF"}"#,
        r#"{"Value":false}"#,
        r#"{"value":false,"value":true}"#,
        r#"{"id":{}}"#,
        "{",
    ];
    for no in ["", " ", "OFF", "false", "0", "null", "[]", "10", "PRESS ME", "start"].into_iter().chain(objects) {
        assert!(Payload::parse(no.as_bytes()).press().is_err(), "{no}");
    }
    assert_eq!(Payload::parse(br#"{"id":"a","state":"OFF"}"#).id, Some("a".into()));
}

#[test]
fn a_response_goes_to_no_topic_that_is_acted_on() {
    let config = Site::new("pump", 1, "").config;
    for topic in ["replies/me", "genset2mqtt/replies/me", "genset2mqtt2/d1/alarms"] {
        assert!(may_respond_to(&config, topic), "{topic}");
    }
    for topic in [
        "",
        "a/#",
        "$SYS/x",
        "a\0",
        "genset2mqtt/d1/command/start",
        "other/d1/set/x",
        "genset2mqtt/d9/telemetry",
        "genset2mqtt/bridge/x",
        "homeassistant/status",
    ] {
        assert!(!may_respond_to(&config, topic), "{topic}");
    }
}

#[test]
fn the_backoff_doubles_to_its_ceiling_and_is_spread() {
    assert_eq!([0, 1, 5, u32::MAX].map(|failures| super::backoff(failures, 1.0)), [ms(250), ms(500), secs(8), secs(8)]);
    assert_eq!(super::backoff(9, 0.0), secs(4));
}

const CONNACK: [u8; 4] = [0x20, 2, 0, 0];

/// What the guard lets through of all that a broker sends.
async fn guarded(sent: &[u8]) -> Vec<u8> {
    let ((mut client, near), (far, mut broker)) = (tokio::io::duplex(4096), tokio::io::duplex(4096));
    let (ping, (pings, _pinged)) = (tokio::sync::Notify::new(), std::sync::mpsc::sync_channel(1));
    let guard = super::guard::Guard { v5: false, clock: Clock::start(), ping: &ping, pings };
    let mut passed = Vec::new();
    let _ = tokio::join!(
        guard.relay(near, far),
        async move { broker.write_all(sent).await },
        client.read_to_end(&mut passed)
    );
    passed
}

#[tokio::test]
async fn an_oversize_message_is_cut_short_and_the_next_one_passes() {
    let sent = [&CONNACK[..], &[0x31, 0x80, 0x80, 0x40, 0, 1, b't'], &vec![b'1'; (1 << 20) - 3], &[0xD0, 0]].concat();
    assert_eq!(
        guarded(&sent).await,
        [&CONNACK[..], &[0x31, 0x84, 0x08, 0, 1, b't'], &[b' '; MAX_PAYLOAD + 1], &[0xD0, 0]].concat()
    );
}

#[tokio::test]
async fn a_packet_that_no_broker_should_send_ends_the_connection() {
    for stray in [CONNACK, [0xA2, 2, 0, 1], [0x62, 2, 0, 1]] {
        assert_eq!(guarded(&[&CONNACK[..], &stray, &[0xD0, 0]].concat()).await, CONNACK);
    }
    assert_eq!(guarded(b"HTTP/1.1 400 Bad Request\r\n").await, [] as [u8; 0]);
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn no_other_bytes_press_a_key(text in r#"(\{|\}|"id"|"value"|:|,|true|false|1|0|"on"|"off"|null| |\[|\]){0,9}"#) {
        super::payload::fuzz(text.as_bytes());
    }

    #[test]
    fn the_library_takes_exactly_one_packet_however_malformed(
        first in prop::sample::select(&[0x20_u8, 0x30, 0x33, 0x40, 0x90, 0xD0, 0xE0]),
        body in prop::collection::vec(prop_oneof![0..4_u8, 0..0x2B_u8, any::<u8>()], 0..24),
    ) {
        let packet = bytes::BytesMut::from(&[&[first, body.len() as u8], &body[..], &[0xD0]].concat()[..]);
        let (mut old, mut new) = (packet.clone(), packet);
        rumqttc::Packet::read(&mut old, 1024).ok();
        rumqttc::v5::mqttbytes::v5::Packet::read(&mut new, None).ok();
        prop_assert_eq!((old.len(), new.len()), (1, 1));
    }
}
