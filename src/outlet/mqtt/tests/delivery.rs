//! Promise 3, over the whole pure path from a line through the journal to a broker that does its worst.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::base::time::{Mono, Stamp, ms};
use crate::device::{Event, What};
use crate::journal::Writer;
use crate::outlet::mqtt::Message;
use crate::outlet::mqtt::link::packet::{Outgoing, Terms};
use crate::outlet::mqtt::publisher::{Backlog, Bridge, Publisher};
use crate::profile::tests::seeded;
use crate::sim::site::Site;

/// How the broker treats a topic that it will not have.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Denial {
    Refuses,
    Drops,
    HangsUp,
}

struct World {
    site: Site,
    folder: tempfile::TempDir,
    journal: Option<Writer>,
    backlog: Backlog,
    publisher: Option<Publisher>,
    chance: fastrand::Rng,
    /// In a hundred packets, how many it drops, refuses, hangs up over, takes without an answer, and sits on.
    mischief: u8,
    denied: Vec<(String, Denial)>,
    /// Each with when the broker gets round to it.
    on_the_way: Vec<(Mono, u16, Outgoing)>,
    retained: BTreeMap<String, Message>,
    /// What a subscriber keeps who drops each event whose id is not above the last.
    heard: Vec<Value>,
    made: Vec<(String, String)>,
    connections: u32,
    now: Mono,
}

impl World {
    fn new(seed: u64, mischief: u8) -> Self {
        let mut site = Site::new("marine_engine", 3, "");
        site.run(6.0);
        let folder = tempfile::tempdir().unwrap();
        let journal = Some(Writer::open(folder.path().into(), 10_000, Stamp(0)).0);
        let (backlog, publisher, denied, on_the_way, retained, heard, made, connections, now) = Default::default();
        let chance = fastrand::Rng::with_seed(seed);
        Self {
            site,
            folder,
            journal,
            backlog,
            publisher,
            chance,
            mischief,
            denied,
            on_the_way,
            retained,
            heard,
            made,
            connections,
            now,
        }
    }

    /// An alarm changes, with an event that can be told from every other.
    fn flip(&mut self, address: u8) {
        let state = if self.chance.bool() { "on" } else { "off" };
        self.site.tell(&format!("alarm {address} input_{}_warning {state}", self.chance.u8(1..=3)));
        self.site.run(0.6);
        let (device, reason) = (format!("d{address}"), self.made.len().to_string());
        self.made.push((device.clone(), reason.clone()));
        self.journal.as_mut().unwrap().add(Event { ts: Stamp(0), device, what: What::Offline { reason } });
    }

    fn hang_up(&mut self) {
        self.on_the_way.clear();
        self.publisher.take().map(|publisher| publisher.close(&mut self.backlog, |_| true, self.now));
    }

    fn kill(&mut self) {
        self.hang_up();
        self.journal.take().unwrap().commit(false, Stamp(0));
        self.journal = Some(Writer::open(self.folder.path().into(), 10_000, Stamp(0)).0);
        self.backlog = Backlog::default();
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..seconds * 4 {
            self.now += ms(250);
            self.gateway();
            self.broker();
        }
    }

    fn gateway(&mut self) {
        let journal = self.journal.as_mut().unwrap();
        self.backlog.events.receipts.drain(..).for_each(|receipt| journal.take(receipt));
        journal.commit(false, Stamp(0));
        self.backlog.events.awaits_journal = false;
        let room = if self.backlog.events.has_room() { 4 } else { 0 };
        journal.next(room).into_iter().for_each(|fed| self.backlog.events.push(fed));
        let publisher = self.publisher.get_or_insert_with(|| {
            self.connections += 1;
            let mut publisher = Publisher::new(self.site.config.clone(), Terms::default(), &mut self.backlog);
            publisher.say(Bridge::Instance, "{}");
            publisher.say(Bridge::Status, "online");
            publisher
        });
        for fate in publisher.window.give_up_overdue(self.now, self.now) {
            publisher.settle(fate, &mut self.backlog, self.now);
        }
        let devices: Vec<_> =
            self.site.line.devices.iter().map(|each| (&*each.spec, each.snapshot().clone())).collect();
        publisher.fill(&devices, &mut self.backlog, false, self.now);
        for (id, outgoing) in publisher.window.outbox.drain(..) {
            let delay = if self.chance.u8(..100) < self.mischief { self.chance.u64(..6000) } else { 0 };
            self.on_the_way.push((self.now + ms(delay), id, outgoing));
        }
    }

    fn broker(&mut self) {
        let due: Vec<_> = self.on_the_way.extract_if(.., |(at, ..)| *at <= self.now).collect();
        for (_, id, outgoing) in due {
            let message = if let Outgoing::Publish(message) = outgoing { message } else { Message::default() };
            let by_rule = self.denied.iter().find(|(part, _)| message.topic.contains(part)).map(|(_, denial)| *denial);
            let by_chance = [Denial::Drops, Denial::Refuses, Denial::Drops, Denial::Refuses, Denial::HangsUp];
            let by_chance = by_chance[self.chance.usize(..5)];
            let refusal = match by_rule.or((self.chance.u8(..100) < self.mischief).then_some(by_chance)) {
                Some(Denial::Drops) => continue,
                Some(Denial::HangsUp) => return self.hang_up(),
                Some(Denial::Refuses) => Some(0x87),
                None => None,
            };
            if refusal.is_none() {
                self.take(message);
            }
            if self.chance.u8(..200) < self.mischief && refusal.is_none() {
                return self.hang_up();
            }
            let publisher = self.publisher.as_mut().unwrap();
            if let Some(fate) = publisher.window.acknowledged(id, refusal, self.now) {
                publisher.settle(fate, &mut self.backlog, self.now);
            }
        }
    }

    fn take(&mut self, message: Message) {
        if message.retain {
            self.retained.insert(message.topic.clone(), message);
        } else if let Ok(event) = serde_json::from_slice::<Value>(&message.payload)
            && self.heard.last().is_none_or(|last| last["id"].as_i64() < event["id"].as_i64())
        {
            self.heard.push(event);
        }
    }

    /// One device's events, as made and as first heard.
    fn events(&self, device: &str) -> [Vec<&str>; 2] {
        let mut seen = BTreeSet::new();
        let heard = self.heard.iter().filter(|event| event["device"] == device);
        let heard = heard.filter(|event| seen.insert(event.get("first_id").unwrap_or(&event["id"]).as_i64()));
        let made = self.made.iter().filter(|(own, _)| own == device).map(|(_, reason)| reason.as_str());
        [made.collect(), heard.map(|event| event["reason"].as_str().unwrap()).collect()]
    }

    fn assert_told(&self, devices: &[&str]) {
        for device in self.site.line.devices.iter().filter(|device| devices.contains(&&*device.spec.id)) {
            let (id, snapshot) = (&device.spec.id, device.snapshot());
            let [made, heard] = self.events(id);
            assert_eq!(made, heard, "{id}");
            let retained = |leaf| &self.retained[&format!("genset2mqtt/{id}/{leaf}")].payload;
            assert_eq!(serde_json::from_slice::<Value>(retained("alarms")).unwrap(), json!(snapshot.alarms));
            assert_eq!(serde_json::from_slice::<Value>(retained("telemetry")).unwrap(), json!(snapshot.telemetry));
            assert_eq!(retained("availability"), snapshot.availability());
        }
    }

    fn refused(&self) -> Vec<String> {
        self.publisher.as_ref().unwrap().window.refusals.list().into_iter().map(|refused| refused.topic).collect()
    }
}

const ALL: [&str; 3] = ["d1", "d2", "d3"];
const DENIALS: [Denial; 3] = [Denial::Refuses, Denial::Drops, Denial::HangsUp];

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn every_event_arrives_in_order_and_retained_state_ends_up_true(
        seed: u64,
        mischief in 0..30_u8,
        steps in prop::collection::vec((0..16_usize, 1..=3_u8, 0..4_u64), 40),
    ) {
        let mut world = World::new(seed, mischief);
        for (step, address, seconds) in steps {
            match step {
                0..3 => world.denied.push((format!("d{address}/{}", ["event", "alarms"][seconds as usize % 2]), DENIALS[step])),
                3 => world.denied.clear(),
                4 => world.kill(),
                _ => world.flip(address),
            }
            world.run(seconds);
        }
        world.mischief = 0;
        world.denied.clear();
        world.run(1000);
        world.assert_told(&ALL);
        prop_assert_eq!(world.journal.unwrap().next(1), []);
    }
}

#[test]
fn a_device_that_is_denied_for_good_holds_up_no_other_and_is_named() {
    for denial in DENIALS {
        let mut world = World::new(1, 0);
        world.denied.push(("d1/event".into(), denial));
        for round in 0..7 {
            (1..=3).for_each(|address| world.flip(address));
            world.run(if round == 0 { 15 } else { 5 });
            world.assert_told(&ALL[1..]);
        }
        assert_eq!((world.heard.len(), world.refused()), (14, vec!["genset2mqtt/d1/event".into()]), "{denial:?}");
        world.denied.clear();
        world.run(60);
        world.assert_told(&ALL);
        assert_eq!((world.heard.len(), world.refused().len()), (21, 0));
    }
}

#[test]
fn a_broker_that_hangs_up_on_what_is_optional_does_so_ever_more_rarely() {
    for part in ["homeassistant", "/info", "d2/info"] {
        let mut world = World::new(1, 0);
        world.denied.push((part.into(), Denial::HangsUp));
        world.flip(1);
        world.run(3600);
        world.assert_told(&ALL);
        assert!(world.connections <= 8 && world.refused()[0].contains(part), "{part}: {}", world.connections);
        assert!(part == "/info" || world.retained.contains_key("genset2mqtt/d3/info"));
    }
}

#[test]
fn alarms_too_many_for_a_message_are_cut_down_to_the_worst() {
    let mut site = Site::settled("pump", "");
    (1..=30).for_each(|at| site.tell(&format!("poke 1 holding {at} 0xFFFF")));
    site.run(3.0);
    let alarms = site.line.devices[0].snapshot().alarms.as_ref().unwrap();
    let cut: Value = serde_json::from_slice(&alarms.within(9000)).unwrap();
    let kept = cut["active"].as_array().unwrap();
    assert!(cut.to_string().len() <= 9000 && kept.iter().all(|alarm| alarm["severity"] == "shutdown"));
    assert_eq!(cut["omitted"], alarms.active.len() - kept.len());
}
