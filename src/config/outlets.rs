//! The tables of the outlets other than MQTT itself.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Config, DeviceSpec, Password, Sources};
use crate::base::document::{Node, Problems};
use crate::base::time::secs;
use crate::base::words::quoted;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HomeAssistant {
    pub(crate) discovery_prefix: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Http {
    pub(crate) listen: SocketAddr,
    pub(crate) password: Option<Password>,
    /// What a proxy in front of it is called, in lower case.
    pub(crate) host_names: Vec<String>,
    /// Empty lets anyone in.
    pub(crate) clients: Vec<IpNet>,
    pub(crate) max_connections: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ModbusServer {
    pub(crate) listen: SocketAddr,
    pub(crate) max_connections: usize,
    pub(crate) idle_timeout: Duration,
    /// Empty lets anyone in.
    pub(crate) clients: Vec<IpNet>,
}

/// The table under `name`, unless it is absent or has `enabled = false`.
pub(super) fn table<'a, T: DeserializeOwned>(root: &'a Node, name: &str) -> Result<Option<(&'a Node, T)>, Problems> {
    #[derive(Deserialize)]
    struct Switch {
        enabled: Option<bool>,
    }
    let Some(node) = root.get(name) else { return Ok(None) };
    let table = node.extract(name)?;
    Ok((node.extract::<Switch>(name)?.enabled != Some(false)).then_some((node, table)))
}

/// A bare port is on loopback.
pub(super) fn listen(node: &Node, default_port: u16) -> Result<SocketAddr, Problems> {
    let loopback = |port| SocketAddr::from(([127, 0, 0, 1], port));
    let Some(text) = node.get("listen").and_then(Node::text) else { return Ok(loopback(default_port)) };
    let parsed = text.to_lowercase().replace("localhost", "127.0.0.1").parse().or_else(|_| text.parse().map(loopback));
    parsed.map_err(|_| {
        node.problem(
            "listen",
            format!("listen = {} must be an IP address and port, as in \"127.0.0.1:{default_port}\"", quoted(text)),
        )
    })
}

fn connections(node: &Node, given: Option<usize>, default: usize) -> Result<usize, Problems> {
    Some(given.unwrap_or(default))
        .filter(|count| (1..=256).contains(count))
        .ok_or_else(|| node.problem("max_connections", "max_connections runs from 1 to 256"))
}

fn clients(node: &Node, given: &[String]) -> Result<Vec<IpNet>, Problems> {
    let client = |text: &String| {
        let why = format!("clients: {} is not an IP address or a network such as 192.0.2.0/24", quoted(text));
        text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| node.problem("clients", why))
    };
    given.iter().map(client).collect()
}

pub(super) fn home_assistant(root: &Node) -> Result<Option<HomeAssistant>, Problems> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Table {
        enabled: Option<bool>,
        #[expect(dead_code, reason = "only typed here, and read from the document with its line")]
        discovery_prefix: Option<String>,
    }
    let enabled = root.extract_section::<Table>("home_assistant")?.enabled != Some(false);
    let discovery_prefix =
        super::topic(root.get("home_assistant").unwrap_or(root), "discovery_prefix", "homeassistant")?;
    Ok(enabled.then_some(HomeAssistant { discovery_prefix }))
}

pub(super) fn http(root: &Node, sources: &Sources<'_>) -> Result<Option<Http>, Problems> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    #[expect(dead_code, reason = "some keys are only typed here, and read from the document with their line")]
    struct Table {
        enabled: Option<bool>,
        listen: Option<String>,
        password: Option<String>,
        password_file: Option<String>,
        #[serde(default)]
        host_names: Vec<String>,
        #[serde(default)]
        clients: Vec<String>,
        max_connections: Option<usize>,
    }
    let Some((node, table)) = table::<Table>(root, "http")? else { return Ok(None) };
    let password = sources.password(node, "http_password")?;
    if password.as_ref().is_some_and(|password| password.reveal().is_empty()) {
        return Err(node.problem("password", "the http password is empty; give one, or remove the key"));
    }
    let host_name = |text: &String| match url::Host::parse(text) {
        Ok(url::Host::Domain(name)) if !name.contains('*') => Ok(name),
        _ => {
            let why =
                format!("host_names: {} must be one name with no port, as in \"gensets.example.org\"", quoted(text));
            Err(node.problem("host_names", why))
        }
    };
    Ok(Some(Http {
        listen: listen(node, 8485)?,
        password,
        host_names: table.host_names.iter().map(host_name).collect::<Result<_, _>>()?,
        clients: clients(node, &table.clients)?,
        max_connections: connections(node, table.max_connections, 32)?,
    }))
}

pub(super) fn modbus_server(root: &Node) -> Result<Option<ModbusServer>, Problems> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    #[expect(dead_code, reason = "some keys are only typed here, and read from the document with their line")]
    struct Table {
        enabled: Option<bool>,
        listen: Option<String>,
        max_connections: Option<usize>,
        idle_timeout: Option<String>,
        #[serde(default)]
        clients: Vec<String>,
    }
    let Some((node, table)) = table::<Table>(root, "modbus_server")? else { return Ok(None) };
    Ok(Some(ModbusServer {
        listen: listen(node, 5020)?,
        max_connections: connections(node, table.max_connections, 16)?,
        idle_timeout: super::duration(node, "idle_timeout", secs(1)..=secs(3600))?.unwrap_or(secs(60)),
        clients: clients(node, &table.clients)?,
    }))
}

/// Addresses are per bus, but a server's numbers are for the whole gateway.
pub(super) fn check_addresses(config: &Config, root: &Node) -> Result<(), Problems> {
    let mut problems = Problems::default();
    let mut blame = |device: &DeviceSpec, key: &str, why: String| {
        problems.add(root.get("devices").and_then(|all| all.get(&device.id)).unwrap_or(root).problem(key, why));
    };
    for (at, device) in config.devices().enumerate() {
        let mut earlier = config.devices().take(at);
        if let Some(other) =
            earlier.clone().find(|other| other.unit_id == device.unit_id && config.modbus_server.is_some())
        {
            let why = format!(
                "{} and {} are both unit {} on the Modbus server; give one a `unit_id`",
                other.id, device.id, device.unit_id
            );
            blame(device, "unit_id", why);
        } else if let Some(other) = earlier.find(|other| other.bacnet_id == device.bacnet_id && config.bacnet.is_some())
        {
            let why =
                format!("{} and {} would share BACnet instance numbers; give one a `bacnet_id`", other.id, device.id);
            blame(device, "bacnet_id", why);
        }
        if let Some(Err(why)) = config.bacnet.as_ref().map(|_| device.profile.check_numbers()) {
            blame(device, "profile", format!("devices.{}: {why}", device.id));
        }
    }
    problems.stop()
}

#[test]
fn a_host_name_is_taken_in_any_case_but_not_as_a_url_or_a_pattern() {
    let model = crate::profile::tests::name_of("pump");
    let site = format!("{}[devices.d]\nbus = 'b'\nprofile = '{model}'\naddress = 1\n", super::tests::HEAD);
    let read = |name| super::tests::parse(format!("{site}[http]\nhost_names = ['{name}']"));
    assert_eq!(read("Gensets.Example.org").unwrap().http.unwrap().host_names, ["gensets.example.org"]);
    for name in ["https://example.org", "example.org:443", "*.example.org", ""] {
        assert!(read(name).unwrap_err().contains("one name with no port"), "{name}");
    }
}
