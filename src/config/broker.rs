//! The `[mqtt]` table.

use std::sync::Arc;

use serde::Deserialize;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use super::{Password, Secrets, Sources};
use crate::document::{Node, Problems};
use crate::words::{stable_hash, words};

words! {
    #[derive(Default)]
    Protocol { #[default] Auto = "auto", V5 = "5", V311 = "3.1.1" }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Broker {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) tls: Option<Tls>,
    pub(crate) base_topic: String,
    pub(crate) client_id: String,
    pub(crate) login: Option<(String, Option<Password>)>,
    pub(crate) protocol: Protocol,
}

/// Equal while the files that it came from are, so a reload reconnects only for new certificates.
#[derive(Clone, Debug)]
pub(crate) struct Tls {
    pub(crate) client: Arc<ClientConfig>,
    fingerprint: u64,
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl std::fmt::Display for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let scheme = if self.tls.is_some() { "mqtts" } else { "mqtt" };
        match self.host.contains(':') {
            true => write!(f, "{scheme}://[{}]:{}", self.host, self.port),
            false => write!(f, "{scheme}://{}:{}", self.host, self.port),
        }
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
    #[serde(default)]
    protocol: Protocol,
}

pub(super) fn read(root: &Node, sources: &Sources<'_>) -> Result<Broker, Problems> {
    let node = root
        .get("mqtt")
        .ok_or_else(|| root.origin.problem("[mqtt] is missing; add it, with url = \"mqtt://localhost:1883\""))?;
    let table: Table = node.extract("mqtt")?;
    // The URL is never quoted, as it may hold a password.
    let bad_url = || {
        node.problem(
            "url",
            "mqtt.url must look like mqtt://host:1883 or mqtts://host:8883; a password goes in `password`",
        )
    };
    let url = url::Url::parse(&table.url).map_err(|_| bad_url())?;
    let secure = match url.scheme() {
        "mqtt" | "tcp" => false,
        "mqtts" | "ssl" => true,
        _ => return Err(bad_url()),
    };
    let bare =
        matches!(url.path(), "" | "/") && url.query().is_none() && url.fragment().is_none() && url.port() != Some(0);
    let host = url.host_str().filter(|_| bare).ok_or_else(bad_url)?.trim_matches(['[', ']']).to_lowercase();
    if let Some(key) = ["ca_file", "cert_file", "key_file"].into_iter().find(|key| !secure && node.get(key).is_some()) {
        return Err(node.problem(key, format!("mqtt.{key} is for TLS, but the url is plain; change it to mqtts://")));
    }

    let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let password =
        sources.password(node, "mqtt_password")?.or_else(|| url.password().map(|text| Password(decoded(text))));
    let username = table.username.unwrap_or_else(|| decoded(url.username()));
    if username.is_empty() && password.is_some() {
        return Err(node.problem("password", "mqtt has a password but no `username`; add it"));
    }
    let base_topic = super::topic(node, "base_topic", "genset2mqtt")?;
    let client_id = table.client_id.unwrap_or_else(|| default_client_id(&base_topic));
    for (key, text) in [("client_id", &client_id), ("username", &username)] {
        if text.len() > 256 || text.contains(char::is_control) || client_id.is_empty() {
            return Err(node.problem(key, format!("mqtt.{key} must be one line of 1 to 256 bytes")));
        }
    }
    Ok(Broker {
        host,
        port: url.port().unwrap_or(if secure { 8883 } else { 1883 }),
        tls: (secure && sources.secrets == Secrets::Read).then(|| tls(node, sources)).transpose()?,
        base_topic,
        client_id,
        login: (!username.is_empty()).then_some((username, password)),
        protocol: table.protocol,
    })
}

/// Stable on one machine, distinct between machines and base topics, and within the 23 bytes that all brokers take.
fn default_client_id(base_topic: &str) -> String {
    let machine = std::fs::read_to_string("/etc/machine-id").unwrap_or_default();
    let host = nix::unistd::gethostname().unwrap_or_default();
    format!("genset2mqtt-{:011x}", stable_hash(format!("{base_topic}\n{machine}\n{}", host.display())) >> 20)
}

fn tls(node: &Node, sources: &Sources<'_>) -> Result<Tls, Problems> {
    let [ca, cert, key] = ["ca_file", "cert_file", "key_file"].map(|key| sources.secret_file(node, key));
    let (ca, cert, key) = (ca?, cert?, key?);
    let certificates = |key: &str, pem: &[u8]| {
        let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem).map(Result::ok).collect();
        all.filter(|all| !all.is_empty())
            .ok_or_else(|| node.problem(key, format!("mqtt.{key} holds no PEM certificate")))
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &ca {
        Some(pem) => certificates("ca_file", pem)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err(
            node.problem("ca_file", "no usable CA certificate was found; install ca-certificates, or set mqtt.ca_file")
        );
    }
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is the provider that cross-builds with only a C compiler"
    )]
    let provider = Arc::new(crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| node.problem("url", error))?
        .with_root_certificates(roots);
    let client = match (&cert, &key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(cert), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(key)
                .map_err(|_| node.problem("key_file", "mqtt.key_file holds no unencrypted PEM private key"))?;
            let paired = builder.with_client_auth_cert(certificates("cert_file", cert)?, key);
            paired.map_err(|error| {
                node.problem("cert_file", format!("mqtt.cert_file and key_file cannot be used together: {error}"))
            })?
        }
        _ => return Err(node.origin.problem("a client certificate needs both mqtt.cert_file and mqtt.key_file")),
    };
    Ok(Tls {
        client: Arc::new(client),
        fingerprint: stable_hash([ca, cert, key].map(Option::unwrap_or_default).concat()),
    })
}
