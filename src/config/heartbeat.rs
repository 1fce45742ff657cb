//! The `[heartbeat]` table.

use std::time::Duration;

use serde::Deserialize;

use super::{Secrets, Sources};
use crate::base::document::{Node, Problems};
use crate::base::http::SecretUrl;
use crate::base::time::{DAY, secs};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Heartbeat {
    pub(crate) url: SecretUrl,
    pub(crate) every: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "its keys are only typed here, and read from the document with their line")]
struct Table {
    enabled: Option<bool>,
    url: Option<String>,
    url_file: Option<String>,
    every: Option<String>,
}

pub(super) fn read(root: &Node, sources: &Sources<'_>) -> Result<Option<Heartbeat>, Problems> {
    let Some((node, _)) = super::outlets::table::<Table>(root, "heartbeat")? else { return Ok(None) };
    // Healthchecks takes five a minute.
    let every = super::duration(node, "every", secs(15)..=DAY)?.unwrap_or(secs(300));
    let Some(url) = sources.secret(node, "url", "heartbeat_url")? else {
        let why = "heartbeat.url is missing; give url, url_file, or the systemd credential heartbeat_url";
        return if sources.secrets == Secrets::Read { Err(node.problem("url", why)) } else { Ok(None) };
    };
    let key = if node.get("url").is_some() { "url" } else { "url_file" };
    let url = SecretUrl::parse(url.reveal()).map_err(|why| node.problem(key, format!("heartbeat.url {why}")))?;
    Ok(Some(Heartbeat { url, every }))
}
