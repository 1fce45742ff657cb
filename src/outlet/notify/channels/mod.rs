//! The ways by which one notice reaches people. What to say, and when to try again, is decided elsewhere.

use std::time::Duration;

use crate::base::time::Stamp;
use crate::config::Transport;

/// The most bytes of a title that are sent.
const MAX_TITLE: usize = 200;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Notice {
    pub(crate) site: String,
    pub(crate) title: String,
    pub(crate) text: String,
    pub(crate) is_urgent: bool,
    pub(crate) ts: Stamp,
    /// As MQTT has them.
    pub(crate) events: Vec<serde_json::Value>,
    /// A file's name and its HTML. Only mail carries it.
    pub(crate) attachment: Option<(String, String)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    /// The cause, the server's reply and a remedy, on one line and with no secret.
    pub(crate) text: String,
    pub(crate) retry: Retry,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Retry {
    Soon,
    /// The server has asked for this wait.
    After(Duration),
    /// The same notice will be refused again until someone mends something.
    Final,
}

/// The bytes of a notice's text that always fit, beside its title.
pub(crate) fn room(transport: &Transport) -> usize {
    // For what a template puts between them.
    const JOINT: usize = 16;
    match transport {
        Transport::Smtp(_) => 65_536,
        Transport::Ntfy { .. } | Transport::Telegram { .. } => 4096 - MAX_TITLE - JOINT,
        Transport::Pushover { .. } => 1024,
        Transport::Webhook(hook) => hook.max_length.unwrap_or(16_384) - MAX_TITLE - JOINT,
        Transport::Command { .. } => 4096,
    }
}

/// Gives the server's answer, as one short line.
pub(crate) async fn send(transport: &Transport, _notice: &Notice) -> Result<String, Failure> {
    Err(Failure { text: format!("this build cannot send by {}", transport.kind()), retry: Retry::Final })
}
