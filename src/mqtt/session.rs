//! Serves one connection: passes requests to the desk, and publishes what the publisher chooses.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep_until, timeout};
use tracing::{error, warn};

use super::client::Message;
use super::desk::{PING_EVERY, RETAINED, Surroundings};
use super::link::{Incoming, Link};
use super::publisher::{Backlog, MAX_EVENTS_HELD, Publisher, Sent};
use super::screen::{Ask, Screen};
use super::topics::Topics;
use super::{Outlet, json};
use crate::device::{Order, Status};
use crate::hub::Roster;
use crate::profile::Level;
use crate::time::{Mono, ms, secs};

const HEALTH_EVERY: Duration = secs(10);
/// With nothing to command, pings need only find a broker that hangs.
const IDLE_PING_EVERY: Duration = secs(10);
const HUNG_AFTER: Duration = secs(15);

pub(super) enum End {
    Lost(String),
    Reconfigured,
    Stopped,
}

/// The payload of `bridge/instance`.
#[derive(Serialize, Deserialize)]
struct Instance {
    instance: String,
    client_id: String,
}

impl Surroundings for Roster {
    fn refusal(&self, device: &str) -> Option<String> {
        self.device(device)
            .map_or_else(|| Some("its bus is starting".into()), |device| crate::device::refusal(&device.snapshot()))
    }

    fn clock_is_synchronised(&self) -> bool {
        crate::os::clock_is_synchronised()
    }

    fn time_zone(&self) -> Result<TimeZone, String> {
        TimeZone::try_system().map_err(|_| "the gateway has no time zone; set one with timedatectl, or in TZ".into())
    }
}

pub(super) struct Session<'a> {
    outlet: &'a mut Outlet,
    link: Link,
    publisher: Publisher,
    screen: Screen,
    subscribed: bool,
    /// Whatever arrives from now on reached the broker after this.
    fresh_since: Mono,
    pinged: Option<Mono>,
    /// When the health was last published, and the part of it whose change is worth telling at once.
    health: Option<(Mono, u64)>,
    /// When this gateway last answered another's claim to the base topic.
    clashed: Option<Mono>,
    warned: BTreeSet<String>,
}

impl<'a> Session<'a> {
    pub(super) fn new(outlet: &'a mut Outlet, link: Link) -> Self {
        let obsolete = outlet.take_stock();
        let publisher = Publisher::new(outlet.roster.clone(), obsolete, link.max_packet);
        let (fresh_since, screen, warned) = (outlet.hub.clock.mono(), Screen::default(), BTreeSet::new());
        Self {
            outlet,
            link,
            publisher,
            screen,
            subscribed: false,
            fresh_since,
            pinged: None,
            health: None,
            clashed: None,
            warned,
        }
    }

    pub(super) async fn run(mut self) -> End {
        let topics = Topics::of(&self.outlet.roster.config);
        self.link.subscribe([topics.request_filters(), vec![(topics.bridge("instance"), false)]].concat());
        let end = self.serve().await;
        let leaves = !matches!(end, End::Lost(_));
        for order in std::mem::take(&mut self.screen).abandon() {
            self.outlet.conclude(order.ticket.ends(Status::Rejected, "the link to the broker ended; nothing was sent"));
        }
        // If the goodbye does not get through, the link is dropped without one, and the will says it.
        let said = leaves && timeout(ms(900), self.take_leave()).await == Ok(true);
        // A topic that a sender chose may be what the broker hung up over, so only the gateway's own are sent again.
        for result in self
            .publisher
            .unsettled_results()
            .rev()
            .filter(|(id, message)| message.topic.ends_with(&format!("/{id}/result")))
        {
            self.outlet.desk.results.push_front(result);
        }
        if said {
            self.link.close().await;
        }
        end
    }

    async fn serve(&mut self) -> End {
        let clock = self.outlet.hub.clock;
        let (mut changes, mut rosters) = (self.outlet.hub.changes(), self.outlet.hub.roster.subscribe());
        rosters.mark_changed();
        loop {
            let now = clock.mono();
            if now > self.fresh_since + IDLE_PING_EVERY + HUNG_AFTER
                || self.pinged.is_some_and(|at| now > at + HUNG_AFTER)
            {
                return End::Lost("it has stopped answering".into());
            }
            let wake = self.keep_in_touch(now);
            if !self.flush(false, now) {
                return End::Lost("the connection takes no more".into());
            }
            let outlet = &mut *self.outlet;
            tokio::select! {
                _ = outlet.stop.changed() => return End::Stopped,
                Some(verdict) = outlet.verdicts.recv() => outlet.conclude(verdict),
                Some(event) = outlet.feed.recv(), if outlet.events.len() < MAX_EVENTS_HELD => outlet.events.push_back(event),
                _ = changes.changed() => self.publisher.dirty = true,
                _ = rosters.changed() => {
                    let roster = rosters.borrow_and_update().clone();
                    if roster.config.mqtt != outlet.roster.config.mqtt {
                        return End::Reconfigured;
                    }
                    if !Arc::ptr_eq(&roster, &outlet.roster) {
                        outlet.roster = roster.clone();
                        self.publisher.adopt(roster, outlet.take_stock());
                    }
                }
                incoming = self.link.next() => match incoming {
                    Incoming::Closed(why) => return End::Lost(why),
                    other => self.receive(other),
                },
                () = sleep_until(clock.instant(wake)) => {}
            }
        }
    }

    /// Pings and health. Gives the time at which to look again.
    fn keep_in_touch(&mut self, now: Mono) -> Mono {
        let config = &self.outlet.roster.config;
        let every =
            if config.devices().any(|device| device.control != Level::Off) { PING_EVERY } else { IDLE_PING_EVERY };
        let ask = self.screen.ask(now);
        if ask == Some(Ask::Subscribe) {
            self.link.subscribe(Topics::of(config).request_filters());
        }
        // One that is nearly due goes now, which saves waking for it.
        if ask == Some(Ask::Ping) || (self.pinged.is_none() && now + every / 4 >= self.fresh_since + every) {
            self.link.ping();
            self.pinged.get_or_insert(now);
        }
        if self.subscribed
            && self.publisher.has_room()
            && self.health.as_ref().is_none_or(|(at, _)| now >= *at + secs(1))
        {
            let gist = self.outlet.hub.gist();
            if self.health.as_ref().is_none_or(|(at, old)| now >= *at + HEALTH_EVERY || *old != gist) {
                self.publisher.retain("bridge", "health", json(&self.outlet.hub.health()));
                self.health = Some((now, gist));
            }
        }
        let ping_at = self.pinged.is_none().then_some(self.fresh_since + every);
        self.screen.wake().into_iter().chain(ping_at).fold(now + secs(2), Mono::min)
    }

    fn flush(&mut self, leaving: bool, now: Mono) -> bool {
        self.outlet.settle_desk();
        if self.subscribed {
            let Outlet { events, desk, ledger, .. } = &mut *self.outlet;
            self.publisher.fill(Backlog { events, results: &mut desk.results, ledger }, leaving, now);
        }
        for topic in std::mem::take(&mut self.publisher.too_large) {
            self.warn_once(format!(
                "{topic} is larger than the broker's limit of {} bytes, and is left out; raise that limit",
                self.link.max_packet
            ));
        }
        self.publisher.outbox.drain(..).all(|message| self.link.publish(message))
    }

    fn warn_once(&mut self, text: String) {
        if self.warned.len() < 16 && !self.warned.contains(&text) {
            warn!("mqtt: {text}");
            self.warned.insert(text);
        }
    }

    fn receive(&mut self, incoming: Incoming) {
        let now = self.outlet.hub.clock.mono();
        match incoming {
            Incoming::Message(message) => self.message(&message),
            Incoming::Acknowledged(refusal) => self.acknowledged(refusal, now),
            Incoming::Subscribed(granted) => {
                if !granted {
                    self.warn_once(
                        "the broker refused a subscription, so commands may not arrive; check its ACL".into(),
                    );
                }
                self.screen.subscribed(now);
                // Online is said only now, so that whoever sees it can be heard.
                if !std::mem::replace(&mut self.subscribed, true) {
                    self.publisher.retain("bridge", "status", "online");
                    self.claim_base_topic();
                }
            }
            Incoming::Pong(sent) => {
                (self.fresh_since, self.pinged) = (self.fresh_since.max(sent), None);
                for (order, retained) in self.screen.pong(sent) {
                    if retained {
                        self.outlet.conclude(order.ticket.ends(Status::Rejected, RETAINED))
                    } else {
                        self.submit(order)
                    }
                }
            }
            Incoming::Closed(_) => {}
        }
    }

    fn message(&mut self, message: &Message) {
        let roster = self.outlet.roster.clone();
        if message.topic == Topics::of(&roster.config).bridge("instance") {
            return self.rival(message);
        }
        if !self.link.v5 && !self.screen.is_new(message) {
            return;
        }
        match self.outlet.desk.examine(&roster.config, message, self.fresh_since, &*roster, self.outlet.hub.clock.now())
        {
            Some(order) if self.link.v5 => self.submit(order),
            Some(order) => self.screen.hold(order, message),
            None => {}
        }
    }

    fn submit(&mut self, order: Order) {
        // The id goes to the journal before the order goes to the line.
        self.outlet.settle_desk();
        let returned = match self.outlet.roster.device(&order.ticket.device) {
            Some(device) => device.submit(order),
            None => Some(order),
        };
        if let Some(order) = returned {
            self.outlet.conclude(order.ticket.ends(Status::Rejected, "the config is being reloaded; nothing was sent"));
        }
    }

    fn acknowledged(&mut self, refusal: Option<String>, now: Mono) {
        let Some((sent, topic)) = self.publisher.acknowledged() else { return };
        let is_first = |id| self.outlet.events.front().is_some_and(|event| event.id == id);
        match (sent, &refusal) {
            (Sent::Event(id), None) if is_first(id) => {
                self.outlet.events.pop_front();
                self.publisher.event_delivered();
                self.outlet.recorder.delivered(id);
            }
            (Sent::Event(id), Some(_)) if is_first(id) => self.publisher.event_refused(now),
            (Sent::Cleared, None) => self.outlet.cleared(&topic),
            _ => {}
        }
        if let Some(why) = refusal {
            self.warn_once(format!("the broker refused a message on {topic} ({why}); check its ACL"));
        }
    }

    fn claim_base_topic(&mut self) {
        let own = Instance {
            instance: self.outlet.hub.instance.to_string(),
            client_id: self.outlet.roster.config.mqtt.client_id.clone(),
        };
        self.publisher.retain("bridge", "instance", json(&own));
    }

    /// A claim that is live, or newer than this gateway's own, is another gateway's.
    fn rival(&mut self, message: &Message) {
        let Ok(other) = serde_json::from_slice::<Instance>(&message.payload) else { return };
        if other.instance == *self.outlet.hub.instance {
            self.outlet.claimed = Some(message.topic.clone());
            return;
        }
        let now = self.outlet.hub.clock.mono();
        if (message.retain && self.outlet.claimed.as_ref() != Some(&message.topic))
            || self.clashed.is_some_and(|at| now < at + secs(600))
        {
            return;
        }
        let broker = &self.outlet.roster.config.mqtt;
        let also = if other.client_id == broker.client_id { " and with the same client id" } else { "" };
        let text = format!(
            "another gateway ({}) is on the base topic {}{also}; give each its own mqtt.base_topic and client_id",
            crate::words::quoted(&other.client_id),
            broker.base_topic
        );
        if self.outlet.hub.broker.borrow().clash.as_ref() != Some(&text) {
            error!("mqtt: {text}");
            self.outlet.hub.broker.send_modify(|health| health.clash = Some(text));
        }
        // Claiming it again lets the other gateway find out too.
        self.clashed = Some(now);
        self.claim_base_topic();
    }

    /// Publishes the last results and events, then `offline`. Gives whether the broker has acknowledged it all.
    async fn take_leave(&mut self) -> bool {
        let clock = self.outlet.hub.clock;
        while let Ok(verdict) = self.outlet.verdicts.try_recv() {
            self.outlet.conclude(verdict);
        }
        self.publisher.dirty = true;
        let mut said = false;
        loop {
            while self.outlet.events.len() < MAX_EVENTS_HELD && !said {
                let Ok(event) = self.outlet.feed.try_recv() else { break };
                self.outlet.events.push_back(event);
            }
            self.flush(true, clock.mono());
            if self.publisher.is_idle() {
                if std::mem::replace(&mut said, true) {
                    return true;
                }
                self.publisher.retain("bridge", "status", "offline");
                continue;
            }
            match self.link.next().await {
                Incoming::Acknowledged(refusal) => self.acknowledged(refusal, clock.mono()),
                Incoming::Closed(_) => return false,
                _ => {}
            }
        }
    }
}
