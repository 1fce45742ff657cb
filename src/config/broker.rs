//! The `[mqtt]` table.

use std::time::Duration;

use serde::Deserialize;

use super::{Password, Secrets, Sources, Tls};
use crate::base::document::{Node, Problems};
use crate::base::time::secs;
use crate::base::words::{stable_hash, words};

pub(super) const DEFAULT_BASE: &str = "genset2mqtt";
/// The bytes that MQTT allows a user name, and a password.
pub(super) const MAX_LOGIN: usize = 65_535;

words! {
    #[derive(Default)]
    Protocol { #[default] Auto = "auto", V5 = "5", V311 = "3.1.1" }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Broker {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) is_secure: bool,
    /// `None` also where secrets are not read.
    pub(crate) tls: Option<Tls>,
    /// For a WebSocket: its path and query, which may hold a token.
    pub(crate) websocket: Option<Password>,
    pub(crate) base_topic: String,
    pub(crate) client_id: String,
    pub(crate) login: Option<(String, Option<Password>)>,
    pub(crate) protocol: Protocol,
    /// The link is paid by the megabyte.
    pub(crate) metered: bool,
    /// For how long a measurement that has moved may wait. Zero unless the link is metered.
    pub(crate) least_interval: Duration,
}

impl Broker {
    /// Replaces the config's login whole, so that its password is never sent under another name.
    pub(crate) fn log_in_as(&mut self, username: String, password: Option<String>) -> Result<(), String> {
        self.login = Some(login(username, password.map(Password))?);
        Ok(())
    }

    /// As `host:port`.
    pub(crate) fn address(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

/// Neither is quoted, as a user name may hold a signature.
fn login(username: String, password: Option<Password>) -> Result<(String, Option<Password>), String> {
    if !(1..=MAX_LOGIN).contains(&username.len()) || username.contains(char::is_control) {
        return Err(format!("username must be one line of 1 to {MAX_LOGIN} bytes"));
    }
    if password.as_ref().is_some_and(|password| password.reveal().len() > MAX_LOGIN) {
        return Err(format!("password may have at most {MAX_LOGIN} bytes"));
    }
    Ok((username, password))
}

impl std::fmt::Display for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let scheme = if self.websocket.is_some() { "ws" } else { "mqtt" };
        write!(f, "{scheme}{}://{}", if self.is_secure { "s" } else { "" }, self.address())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "some keys are only typed here, and read from the document with their line")]
struct Table {
    url: String,
    base_topic: Option<String>,
    username: Option<String>,
    password: Option<String>,
    password_file: Option<String>,
    client_id: Option<String>,
    ca_file: Option<String>,
    cert_file: Option<String>,
    key_file: Option<String>,
    alpn: Option<String>,
    #[serde(default)]
    protocol: Protocol,
    #[serde(default)]
    metered: bool,
    least_interval: Option<String>,
}

pub(super) fn read(node: &Node, sources: &Sources<'_>) -> Result<Broker, Problems> {
    let table: Table = node.extract("mqtt")?;
    // The URL is never quoted, as it may hold a password.
    let bad_url = || {
        node.problem(
            "url",
            "mqtt.url must look like mqtt://host:1883, mqtts://host:8883, ws://host/mqtt or wss://host/mqtt; a password goes in `password`",
        )
    };
    let url = url::Url::parse(&table.url).map_err(|_| bad_url())?;
    let secure = match url.scheme() {
        "mqtt" | "tcp" | "ws" => false,
        "mqtts" | "ssl" | "wss" => true,
        _ => return Err(bad_url()),
    };
    let has_no_path = matches!(url.path(), "" | "/") && url.query().is_none();
    let websocket = url.scheme().starts_with("ws").then(|| match has_no_path && !table.url.ends_with('/') {
        true => Password("/mqtt".into()),
        false => Password(url[url::Position::BeforePath..].to_owned()),
    });
    let bare = (has_no_path || websocket.is_some()) && url.fragment().is_none() && url.port() != Some(0);
    let host = url.host_str().filter(|_| bare).ok_or_else(bad_url)?.trim_matches(['[', ']']).to_lowercase();
    if let Some(key) =
        ["ca_file", "cert_file", "key_file", "alpn"].into_iter().find(|key| !secure && node.get(key).is_some())
    {
        return Err(
            node.problem(key, format!("mqtt.{key} is for TLS, but the url is plain; change it to mqtts:// or wss://"))
        );
    }

    let alpn = table.alpn.as_deref();
    if alpn.is_some_and(|name| !(1..=255).contains(&name.len())) {
        return Err(node.problem("alpn", "mqtt.alpn must be a protocol name of 1 to 255 bytes, such as x-amzn-mqtt-ca"));
    }

    let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let password =
        sources.password(node, "mqtt_password")?.or_else(|| url.password().map(|text| Password(decoded(text))));
    let username = table.username.unwrap_or_else(|| decoded(url.username()));
    if username.is_empty() && password.is_some() {
        return Err(node.problem("password", "mqtt has a password but no `username`; add it"));
    }
    let base_topic = super::topic(node, "base_topic", DEFAULT_BASE)?;
    let client_id = table.client_id.unwrap_or_else(|| default_client_id(&base_topic));
    if !(1..=256).contains(&client_id.len()) || client_id.contains(char::is_control) {
        return Err(node.problem("client_id", "mqtt.client_id must be one line of 1 to 256 bytes"));
    }
    let login = (!username.is_empty()).then(|| login(username, password)).transpose();
    let login = login.map_err(|why| node.problem("username", format!("mqtt.{why}")))?;
    let least_interval = match super::duration(node, "least_interval", secs(1)..=secs(3600))? {
        Some(_) if !table.metered => {
            return Err(node.problem("least_interval", "mqtt.least_interval is for a metered link; add metered = true"));
        }
        Some(given) => given,
        None if table.metered => secs(60),
        None => Duration::ZERO,
    };
    Ok(Broker {
        host,
        port: url.port_or_known_default().unwrap_or(if secure { 8883 } else { 1883 }),
        is_secure: secure,
        tls: (secure && sources.secrets == Secrets::Read).then(|| super::tls::read(node, alpn, sources)).transpose()?,
        websocket,
        base_topic,
        client_id,
        login,
        protocol: table.protocol,
        metered: table.metered,
        least_interval,
    })
}

/// Stable on one machine, distinct between machines and base topics, and within the 23 bytes that all brokers take.
fn default_client_id(base_topic: &str) -> String {
    let machine = std::fs::read_to_string("/etc/machine-id").unwrap_or_default();
    let host = nix::unistd::gethostname().unwrap_or_default();
    format!("genset2mqtt-{:011x}", stable_hash(format!("{base_topic}\n{machine}\n{}", host.display())) >> 20)
}
