//! Promise 4, over the whole pure path from a message to the wire.

use std::collections::BTreeSet;

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::bus::tests::site::Site;
use crate::device::Status;
use crate::modbus::Request;
use crate::mqtt::Message;
use crate::mqtt::desk::{Desk, Surroundings};
use crate::mqtt::screen::{Ask, Screen};
use crate::profile::tests::seeded;
use crate::time::{Mono, secs};

impl Surroundings for Site {
    fn refusal(&self, _: &str) -> Option<String> {
        crate::device::refusal(self.line.devices[0].snapshot())
    }

    fn clock_is_synchronised(&self) -> bool {
        false
    }

    fn time_zone(&self) -> Result<jiff::tz::TimeZone, String> {
        Ok(jiff::tz::TimeZone::UTC)
    }
}

/// Each key `kN` writes its own coil, 100 + N, so that every write can be traced to its request.
const KEYS: u16 = 40;

/// The gateway, and as much of a broker as decides what the gateway is shown.
struct World {
    site: Site,
    desk: Desk,
    /// In use under MQTT 3.1.1.
    screen: Option<Screen>,
    retained: Vec<Message>,
    journalled_ids: Vec<u64>,
    results: Vec<Value>,
}

impl World {
    fn new(v5: bool) -> Self {
        let effect = |n: u16| ["none", "starts", "stops"][usize::from(n % 3)];
        let confirm = |n: u16| ["", "running", "not running", ""][usize::from(n % 4)];
        let keys: String = (0..KEYS)
            .map(|n| {
                format!(
                    "commands.k{n} = {{ coil = {}, effect = '{}', confirm = '{}' }}\n",
                    100 + n,
                    effect(n),
                    confirm(n)
                )
            })
            .collect();
        let site = Site::settled("marine_engine", &format!("control = 'operate'\n{keys}"));
        Self {
            site,
            desk: Desk::default(),
            screen: (!v5).then(Screen::default),
            retained: Vec::new(),
            journalled_ids: Vec::new(),
            results: Vec::new(),
        }
    }

    fn deliver(&mut self, message: &Message, fresh_since: Mono) {
        if self.screen.as_mut().is_some_and(|screen| !screen.is_new(message)) {
            return;
        }
        match (
            self.desk.examine(&self.site.config, message, fresh_since, &self.site, self.site.now()),
            &mut self.screen,
        ) {
            (Some(order), Some(screen)) => screen.hold(order, message),
            (Some(order), None) => self.site.line.order(0, order),
            (None, _) => {}
        }
        self.journalled_ids.append(&mut self.desk.new_ids);
    }

    fn publish(&mut self, message: Message, fresh_since: Mono) {
        self.retained.extend(message.retain.then(|| message.clone()));
        self.deliver(&Message { retain: message.retain && self.screen.is_none(), ..message }, fresh_since);
    }

    fn send_retained(&mut self) {
        self.retained.clone().iter().for_each(|message| self.deliver(message, self.site.mono));
    }

    fn reconnect(&mut self) {
        for order in self.screen.as_mut().map(std::mem::take).into_iter().flat_map(Screen::abandon) {
            self.site.verdicts.push(order.ticket.ends(Status::Rejected, "the link ended"));
        }
        self.send_retained();
    }

    fn run(&mut self, seconds: f64) {
        let now = self.site.mono;
        if self.screen.as_mut().and_then(|screen| screen.ask(now)) == Some(Ask::Subscribe) {
            self.send_retained();
            let screen = self.screen.as_mut().unwrap();
            screen.subscribed(now);
            assert_eq!(screen.ask(now + secs(1)), Some(Ask::Ping));
            for (order, retained) in screen.pong(now + secs(1)) {
                if retained {
                    self.site.verdicts.push(order.ticket.ends(Status::Rejected, "retained"))
                } else {
                    self.site.line.order(0, order)
                }
            }
        }
        self.site.run(seconds);
        for verdict in std::mem::take(&mut self.site.verdicts) {
            self.desk.conclude(&self.site.config, verdict, self.site.now());
        }
        self.results.extend(
            self.desk.results.drain(..).map(|(_, message)| serde_json::from_slice::<Value>(&message.payload).unwrap()),
        );
    }
}

proptest! {
    #![proptest_config(seeded(120))]

    #[test]
    fn there_is_at_most_one_write_for_a_request_and_none_without_one(
        v5: bool,
        steps in prop::collection::vec((0..16, 0..30, prop_oneof![Just(0.0), 0.0..1.5]), usize::from(KEYS)),
    ) {
        let mut world = World::new(v5);
        // For each request: its key, when it was made, whether it may write, and whether one result is owed.
        let (mut asked, mut ids): (Vec<(u16, f64, bool, bool)>, _) = (Vec::new(), BTreeSet::new());
        for (key, (step, id, seconds)) in (0..).zip(steps) {
            let (now, topic) = (world.site.mono, format!("genset2mqtt/d1/command/k{key}"));
            let request = match step {
                0..=3 => Some(("PRESS".to_owned(), false, now, true)),
                4..=6 => Some((json!({ "id": id }).to_string(), false, now, ids.insert(id))),
                7 => Some(("PRESS".into(), true, now, false)),
                8 => Some((["", "OFF", r#"{"value":false}"#][id as usize % 3].into(), false, now, false)),
                9 => Some(("PRESS".into(), false, now - secs(6), false)),
                _ => None,
            };
            match (request, step) {
                (Some((payload, retain, fresh_since, may_write)), _) => {
                    asked.push((key, now.as_secs_f64(), may_write, !retain));
                    world.publish(Message::new(topic, payload, retain), fresh_since);
                }
                (_, 10 | 11) => world.site.losses = 1 + id as usize % 4,
                (_, 12) => world.reconnect(),
                (_, 13) => {
                    world.run(0.001);
                    // A kill takes pending orders with it, and the ids of refused ones.
                    asked.iter_mut().for_each(|(.., owed)| *owed = false);
                    ids.retain(|id| world.journalled_ids.contains(&crate::words::stable_hash(format!("d1\n{id}"))));
                    world.site.restart();
                    world.desk = Desk::new(world.journalled_ids.clone());
                    world.reconnect();
                }
                _ => {}
            }
            if seconds > 0.0 {
                world.run(seconds);
            }
        }
        world.run(20.0);

        let mut traced = 0;
        for (key, at, may_write, owed) in asked {
            let writes = world.site.times(1, |request| matches!(request, Request::WriteCoil { address, .. } if *address == 100 + key));
            let results: Vec<&Value> = world.results.iter().filter(|result| result["command"] == format!("k{key}")).collect();
            prop_assert!(writes.len() <= usize::from(may_write) && writes.iter().all(|time| (at..=at + 5.0).contains(time)), "k{key}: {writes:?}");
            prop_assert!(!owed || results.len() == 1, "k{key}: {results:?}");
            prop_assert!(results.iter().all(|result| (result["status"] == "rejected") == writes.is_empty()), "k{key}: {results:?}");
            traced += writes.len();
        }
        prop_assert_eq!(traced, world.site.writes().len());
        world.site.assert_paced();
    }
}

#[test]
fn a_live_request_is_written_under_either_protocol() {
    for v5 in [true, false] {
        let mut world = World::new(v5);
        world.publish(Message::new("genset2mqtt/d1/command/k0".into(), "PRESS", false), world.site.mono);
        world.run(2.0);
        assert_eq!((world.site.writes().len(), &world.results[0]["status"]), (1, &json!("accepted")));
    }
}

#[test]
fn the_clock_is_set_only_from_one_that_can_be_trusted() {
    let mut site = Site::settled("fire_pump", "control = 'configure'");
    let message = Message::new("genset2mqtt/d1/command/sync_clock".into(), "PRESS", false);
    for (trust_clock, step, admitted) in [(false, 0, false), (true, 0, true), (true, -1_772_000_000_000, false)] {
        std::sync::Arc::get_mut(&mut site.config).unwrap().trust_clock = trust_clock;
        site.clock_step = step;
        assert_eq!(Desk::default().examine(&site.config, &message, site.mono, &site, site.now()).is_some(), admitted);
    }
}

#[test]
fn a_flood_leaves_bounded_queues_and_room_for_a_stop() {
    let (site, mut desk) = (Site::settled("marine_engine", "control = 'operate'"), Desk::default());
    let mut admits = |name: &str, id: u32| {
        let message = Message::new(format!("genset2mqtt/d1/command/{name}"), json!({ "id": id }).to_string(), false);
        desk.examine(&site.config, &message, site.mono, &site, site.now()).is_some()
    };
    assert_eq!((0..10_000).filter(|id| admits("start", *id)).count(), 8);
    assert!(admits("stop", 10_000) && !admits("stop", 0));
    desk.tick(crate::time::Now::at(60_000));
    assert_eq!((desk.results.len(), desk.events.len()), (1024, 201));
    assert_eq!(json!(desk.events[200])["count"], 9993 - 200);
}
