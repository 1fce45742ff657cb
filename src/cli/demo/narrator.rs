//! Turns what the demo's subscriber receives into lines that are worth reading.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::Value;

use crate::base::time::secs;
use crate::config::Config;
use crate::outlet::mqtt::Message;

const SHOWN: [(&str, &str); 7] = [
    ("engine_speed", "rpm"),
    ("coolant_temperature", "°C"),
    ("oil_pressure", "kPa"),
    ("battery_voltage", "V battery"),
    ("mains_voltage_l1_l2", "V mains"),
    ("generator_frequency", "Hz"),
    ("active_power", "kW"),
];

pub(super) struct Narrator {
    /// For each device, when its readings were last shown and the state that it was in.
    shown: BTreeMap<String, Option<(Duration, String)>>,
}

impl Narrator {
    pub(super) fn new(config: &Config) -> Self {
        Self { shown: config.devices().map(|device| (device.id.clone(), None)).collect() }
    }

    pub(super) fn tell(&mut self, message: &Message, at: Duration) -> Option<String> {
        let mut levels = message.topic.rsplit('/');
        let leaf = levels.next()?;
        let device = levels.next()?;
        let shown = self.shown.get_mut(device)?;
        let payload = serde_json::from_slice::<Value>(&message.payload).ok()?;
        let text = if leaf == "event" {
            format!("** {} {}", payload["type"].as_str()?, crate::cli::history::details(&payload))
        } else {
            let values = &payload["values"];
            let state = values["engine_state"].as_str().unwrap_or(if values["generator_on_load"] == true {
                "on generator"
            } else {
                "on mains"
            });
            if shown.as_ref().is_some_and(|(last, old)| old == state && at < *last + secs(5)) {
                return None;
            }
            *shown = Some((at, state.to_owned()));
            let readings = SHOWN
                .iter()
                .filter(|(id, _)| values[id].is_number())
                .map(|(id, unit)| format!("{} {unit}", values[id]));
            format!("{state:<13} {}", readings.collect::<Vec<_>>().join(", "))
        };
        Some(format!("{:6.1} s  {device:<18} {}", at.as_secs_f64(), text.trim_end()))
    }
}
