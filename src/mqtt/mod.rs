//! The MQTT outlet: state and events out, requests in. It keeps a connection up, and outlives each one.

mod client;
mod desk;
mod discovery;
mod guard;
mod ledger;
mod link;
mod payload;
mod publisher;
mod screen;
mod session;
#[cfg(test)]
mod tests;
mod topics;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tracing::{info, warn};

pub(crate) use self::client::Message;
use self::desk::Desk;
use self::ledger::Ledger;
pub(crate) use self::link::{Incoming, Link};
#[cfg(feature = "fuzzing")]
pub(crate) use self::payload::fuzz;
use self::session::{End, Session};
pub(crate) use self::topics::{Topics, Verb};
use crate::device::{Verdict, What};
use crate::hub::{Hub, Roster};
use crate::journal::{Recorder, Stored};
use crate::time::{ms, secs};

/// A connection that lasts this long is a good one.
const STEADY: Duration = secs(30);

fn json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

/// Doubles from a quarter of a second to eight. `chance`, from 0 to 1, spreads a fleet's return over half of that.
fn backoff(failures: u32, chance: f64) -> Duration {
    (ms(250) * (1 << failures.min(5))).mul_f64(0.5 + chance / 2.0)
}

/// Every retained topic that a gateway with this config publishes.
pub(crate) fn retained_topics(config: &crate::config::Config) -> Vec<String> {
    let mut ledger = Ledger::default();
    ledger.adopt(config);
    ledger.into_topics()
}

pub(crate) struct Inputs {
    pub(crate) feed: mpsc::Receiver<Stored>,
    pub(crate) verdicts: mpsc::Receiver<Verdict>,
    pub(crate) stop: watch::Receiver<()>,
    /// From the journal: the ids of earlier requests, and the list of retained topics.
    pub(crate) requests: Vec<u64>,
    pub(crate) retained: Option<String>,
}

pub(crate) struct Outlet {
    hub: Hub,
    roster: Arc<Roster>,
    recorder: Recorder,
    feed: mpsc::Receiver<Stored>,
    verdicts: mpsc::Receiver<Verdict>,
    stop: watch::Receiver<()>,
    desk: Desk,
    ledger: Ledger,
    ledger_changed: bool,
    /// Taken from the journal, and not yet acknowledged.
    events: VecDeque<Stored>,
    /// The topic on which this gateway has seen its own claim.
    claimed: Option<String>,
}

impl Outlet {
    pub(crate) fn new(hub: Hub, recorder: Recorder, inputs: Inputs) -> Self {
        let Inputs { feed, verdicts, stop, requests, retained } = inputs;
        let (roster, desk, ledger) = (hub.roster(), Desk::new(requests), Ledger::parse(retained.as_deref()));
        Self {
            hub,
            roster,
            recorder,
            feed,
            verdicts,
            stop,
            desk,
            ledger,
            ledger_changed: false,
            events: VecDeque::new(),
            claimed: None,
        }
    }

    pub(crate) async fn run(mut self) {
        let (mut failures, mut short_lives, mut said) = (0, 0, None);
        loop {
            self.roster = self.hub.roster();
            let (config, clock) = (self.roster.config.clone(), self.hub.clock);
            let (broker, will) = (&config.mqtt, Topics::of(&config).bridge("status"));
            let Some(connected) = self.meanwhile(Link::connect(broker, Some(&will), clock)).await else { break };
            let why = match connected {
                Err(why) => why,
                Ok(link) => {
                    let (protocol, began) = (if link.v5 { "5" } else { "3.1.1" }, clock.mono());
                    if short_lives < 3 {
                        info!("mqtt: connected to {broker} as {}, with MQTT {protocol}", broker.client_id);
                        said = None;
                    }
                    self.hub.broker.send_modify(|health| {
                        (health.connected, health.protocol, health.error) = (true, Some(protocol), None);
                        (health.client_id, health.connections) = (broker.client_id.clone(), health.connections + 1);
                    });
                    let why = match Session::new(&mut self, link).run().await {
                        End::Stopped => break,
                        End::Reconfigured => continue,
                        End::Lost(why) => why,
                    };
                    (failures, short_lives) = if clock.mono() > began + STEADY {
                        (0, 0)
                    } else {
                        (failures.min(short_lives), short_lives + 1)
                    };
                    let hint = format!(
                        "; if this repeats, another client may have the client id {}, so set mqtt.client_id",
                        broker.client_id
                    );
                    format!("lost {broker}: {why}{}", if short_lives > 1 { &hint } else { "" })
                }
            };
            // A broker that stays away is one line in the log.
            if said.as_ref() != Some(&why) {
                warn!("mqtt: {why}");
            }
            self.hub.broker.send_modify(|health| (health.connected, health.error) = (false, Some(why.clone())));
            said = Some(why);
            if self.meanwhile(tokio::time::sleep(backoff(failures, fastrand::f64()))).await.is_none() {
                break;
            }
            failures = failures.saturating_add(1);
        }
        while let Ok(verdict) = self.verdicts.try_recv() {
            self.conclude(verdict);
        }
        self.settle_desk();
    }

    /// Awaits `work` with no broker, still recording how orders end. `None` if the gateway stops first.
    async fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                done = &mut work => return Some(done),
                _ = self.stop.changed() => return None,
                Some(verdict) = self.verdicts.recv() => self.conclude(verdict),
            }
            self.settle_desk();
        }
    }

    fn conclude(&mut self, verdict: Verdict) {
        self.desk.conclude(&self.roster.config, verdict, self.hub.clock.now());
    }

    /// Hands the desk's notes to the log and the journal.
    fn settle_desk(&mut self) {
        self.desk.tick(self.hub.clock.now());
        self.desk.new_ids.drain(..).for_each(|key| self.recorder.remember_request(key));
        for event in &self.desk.events {
            match &event.what {
                What::Command { command, status, reason, .. } => {
                    info!(
                        "{}: {} {status}{}",
                        event.device,
                        crate::words::quoted(command),
                        reason.as_ref().map(|why| format!(": {why}")).unwrap_or_default()
                    );
                }
                What::CommandsRefused { count, .. } => warn!("{}: {count} more requests were refused", event.device),
                _ => {}
            }
        }
        if !self.desk.events.is_empty() {
            self.recorder.record(std::mem::take(&mut self.desk.events), None);
            self.hub.broker.send_modify(|health| health.requests_refused = self.desk.refusals);
        }
        if std::mem::take(&mut self.ledger_changed) {
            self.recorder.remember_retained(self.ledger.to_json());
        }
    }

    /// Notes what the config in force publishes, and gives the topics to clear.
    fn take_stock(&mut self) -> Vec<String> {
        let (is_news, obsolete) = self.ledger.adopt(&self.roster.config);
        self.ledger_changed |= is_news;
        obsolete
    }

    fn cleared(&mut self, topic: &str) {
        self.ledger.cleared(topic);
        self.ledger_changed = true;
    }
}
